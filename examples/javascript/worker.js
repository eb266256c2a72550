// A worker for the function `chat` of examples/weir.toml.

import { setTimeout as sleep } from "node:timers/promises";
import { connect, headers } from "@nats-io/transport-node";

/** @import { Msg } from "@nats-io/transport-node" */

class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   * @param {number} [retryAfter] in seconds
   */
  constructor(status, message, retryAfter) {
    super(message);
    this.status = status;
    this.retryAfter = retryAfter;
  }
}

let calls = 0;

/**
 * Stands in for a third party's API, which is slow and now and then says 429.
 * @param {string} prompt
 * @returns {Promise<string>}
 */
async function askModel(prompt) {
  if (++calls % 4 === 0) throw new ApiError(429, "rate limited", 0.5);
  if (!prompt) throw new ApiError(400, "the prompt is empty");
  await sleep(10 * prompt.length);
  return prompt.toUpperCase();
}

/** @param {Msg} request */
async function work(request) {
  /** @type {{ prompt: string }} */
  const { prompt } = request.json();
  const answer = await askModel(prompt);
  const key = decodeURIComponent(request.headers?.get("Weir-Key") ?? "");
  console.log(`${key} attempt ${request.headers?.get("Weir-Attempt")}: ${answer}`);
}

/**
 * 429 rests the key, any other 4xx gives the run up, and the rest are tried again.
 * @param {unknown} error
 * @returns {Record<string, string>}
 */
function failure(error) {
  const { status = 500, retryAfter = undefined } = error instanceof ApiError ? error : {};
  return {
    "Nats-Service-Error-Code": String(status),
    "Nats-Service-Error": String(error).replace(/\s+/g, " ").slice(0, 1000),
    ...(retryAfter === undefined ? {} : { "Retry-After": String(retryAfter) }),
  };
}

/**
 * @param {Msg} request
 * @param {Record<string, string>} fields
 */
function reply(request, fields) {
  const all = headers();
  for (const [name, value] of Object.entries(fields)) all.set(name, value);
  request.respond("", { headers: all });
}

/** @param {Msg} request */
async function attempt(request) {
  const interval = (Number(request.headers?.get("Weir-Timeout")) * 1000) / 3;
  const progress = setInterval(() => reply(request, { "Weir-Progress": "1" }), interval);
  const outcome = await work(request).then(() => ({}), failure);
  clearInterval(progress);
  reply(request, outcome);
}

const connection = await connect({ servers: process.env.NATS_URL ?? "nats://127.0.0.1:4222" });
const requests = connection.subscribe("weir.work.chat", { queue: "workers" });
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => requests.drain());

/** @type {Set<Promise<unknown>>} */
const attempts = new Set();
// Each attempt starts at once. A queue here would undo the throttle's spacing.
for await (const request of requests) {
  /** @type {Promise<unknown>} */
  const running = attempt(request).finally(() => attempts.delete(running));
  attempts.add(running);
}
await Promise.all(attempts);
await connection.drain();
