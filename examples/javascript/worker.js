// A worker for the function `chat` of examples/weir.toml.

import { setTimeout as sleep } from "node:timers/promises";
import { connect, headers } from "@nats-io/transport-node";

/** @import { Msg } from "@nats-io/transport-node" */

// How long attempts may go on after a signal to stop. Those that take longer are handed back.
const GRACE_MS = 2000;
// The run keeps its place and its attempt. The code is for nodes that do not know Weir-Requeue,
// which would otherwise take the run for done.
const HAND_BACK = {
  "Weir-Requeue": "1",
  "Nats-Service-Error-Code": "503",
  "Nats-Service-Error": "the worker is shutting down",
};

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
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
async function askModel(prompt, signal) {
  if (++calls % 4 === 0) throw new ApiError(429, "rate limited", 0.5);
  if (!prompt) throw new ApiError(400, "the prompt is empty");
  await sleep(10 * prompt.length, undefined, { signal });
  return prompt.toUpperCase();
}

/**
 * @param {Msg} request
 * @param {AbortSignal} signal
 */
async function work(request, signal) {
  /** @type {{ prompt: string }} */
  const { prompt } = request.json();
  const answer = await askModel(prompt, signal);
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

/**
 * @param {Msg} request
 * @param {AbortSignal} signal ends the work, and hands the run back
 */
async function attempt(request, signal) {
  const interval = (Number(request.headers?.get("Weir-Timeout")) * 1000) / 3;
  const progress = setInterval(() => reply(request, { "Weir-Progress": "1" }), interval);
  if (request.headers?.has("Weir-Accept-Within")) reply(request, { "Weir-Progress": "1" });
  const outcome = await work(request, signal).then(
    () => ({}),
    (error) => (signal.aborted ? HAND_BACK : failure(error)),
  );
  clearInterval(progress);
  reply(request, outcome);
}

const connection = await connect({ servers: process.env.NATS_URL ?? "nats://127.0.0.1:4222" });
const requests = connection.subscribe("weir.work.chat", { queue: "workers" });
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => requests.drain());

/** @type {Map<AbortController, Promise<unknown>>} */
const attempts = new Map();
// Each attempt starts at once. A queue here would undo the throttle's spacing.
for await (const request of requests) {
  if (requests.isDraining()) {
    reply(request, HAND_BACK);
    continue;
  }
  const stop = new AbortController();
  const running = attempt(request, stop.signal).finally(() => attempts.delete(stop));
  attempts.set(stop, running);
}
const grace = setTimeout(() => attempts.forEach((_, stop) => stop.abort()), GRACE_MS);
await Promise.all(attempts.values());
clearTimeout(grace);
await connection.drain();
