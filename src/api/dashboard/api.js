// Calling the node. The types come from its OpenAPI document.

import { ask } from "./dialog.js";

/** @typedef {import("weir-api").components["schemas"]} Schemas */
/** @typedef {Omit<import("weir-api").operations, "check">} Verbs */

const PATIENCE_MS = 15_000;
const TOKEN = "weir-token";

export class Refusal extends Error {
  /**
   * @param {number} code
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/**
 * @template {keyof Verbs} Verb
 * @param {Verb} verb
 * @param {NonNullable<Verbs[Verb]["requestBody"]>["content"]["application/json"]} request
 * @returns {Promise<Verbs[Verb]["responses"][200]["content"]["application/json"]>}
 */
export async function call(verb, request) {
  const token = sessionStorage.getItem(TOKEN);
  const reply = await fetch(`v1/${verb}`, {
    method: "POST",
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    body: JSON.stringify(request),
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (reply.ok) return reply.json();
  const body = await reply.json().catch(() => null);
  throw new Refusal(reply.status, body?.error?.message ?? `the node answered ${reply.status}`);
}

/** Keeps the token until the tab closes. */
export async function signIn() {
  const given = await ask("This node needs its token.", "Sign in", [
    { name: "token", label: "Token", type: "password" },
  ]);
  // A header cannot hold other characters, so they would fail every request before it is sent.
  if (given) sessionStorage.setItem(TOKEN, given.token.replace(/[^!-~]/g, ""));
}

/** @param {unknown} error */
export function describe(error) {
  return error instanceof Refusal ? error.message : `The node does not answer (${String(error)}).`;
}
