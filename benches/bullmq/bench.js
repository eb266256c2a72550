// The `throughput` and `latency` workloads of `weir bench`, on BullMQ with a private redis-server.
//
//     node bench.js [--events N] [--concurrency N] [--json]
//
// Redis appends to its log and syncs it each second, which is about as durable as JetStream's
// default. BullMQ has no limit for each key, so it gets one limit for the queue, which never bites.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";

import { Queue, Worker } from "bullmq";

const KEYS = 1000;
const BODY_BYTES = 200;
const WARM_UP_EVENTS = 5000;
const EVENTS_PER_BULK = 500;
const LATENCY_SAMPLES = 500;
const PAUSE_MS = 5;
const PATIENCE_MS = 120_000;

/** @typedef {{ user: string, n: number, text: string }} Data */

const { values: flags } = parseArgs({
  options: {
    events: { type: "string", default: "100000" },
    concurrency: { type: "string", default: "200" },
    json: { type: "boolean", default: false },
  },
});

/** @param {"events" | "concurrency"} name */
function count(name) {
  const value = Number(flags[name]);
  if (!Number.isInteger(value) || value < 1) throw new Error(`--${name} takes a count above 0`);
  return value;
}

/** @returns {Promise<number>} */
async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  await once(server.close(), "close");
  return port;
}

/**
 * @template T
 * @param {(port: number) => Promise<T>} use
 * @returns {Promise<T>}
 */
async function withRedis(use) {
  const [folder, port] = [await mkdtemp(join(tmpdir(), "weir-bullmq-")), await freePort()];
  const settings = { bind: "127.0.0.1", port, dir: folder, appendonly: "yes", save: "" };
  const options = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, `${value}`]);
  const redis = spawn("redis-server", options, { stdio: ["ignore", "pipe", "inherit"] });
  const exit = once(redis, "exit");
  try {
    const ready = new Promise((resolve) => {
      redis.stdout.on("data", (text) => text.includes("Ready to accept") && resolve(true));
    });
    if ((await Promise.race([ready, exit])) !== true) throw new Error("redis-server stopped");
    return await use(port);
  } finally {
    redis.kill("SIGKILL");
    await exit.finally(() => rm(folder, { recursive: true }));
  }
}

/** A queue and its worker, which checks that each key's jobs come once and in order. */
class Flow {
  sent = 0;
  received = 0;
  /** @type {Map<string, number>} */
  due = new Map();
  /** @type {{ resolve: (at: number) => void, reject: (error: Error) => void } | undefined} */
  caughtUp;

  /** @param {number} port */
  constructor(port) {
    const connection = { host: "127.0.0.1", port };
    // Finished jobs and the stream of job events are not kept, which spares Redis their cost.
    this.queue = new Queue("flow", {
      connection,
      defaultJobOptions: { removeOnComplete: true },
      streams: { events: { maxLen: 0 } },
    });
    this.worker = new Worker("flow", async (job) => this.receive(job.data), {
      connection,
      concurrency: count("concurrency"),
      limiter: { max: 1_000_000, duration: 1000 },
    });
  }

  /** @param {Data} data */
  receive({ user, n }) {
    const due = this.due.get(user) ?? 0;
    if (n !== due) this.caughtUp?.reject(new Error(`job ${n} of ${user} came in place of ${due}`));
    this.due.set(user, n + 1);
    this.received += 1;
    if (this.received === this.sent) this.caughtUp?.resolve(performance.now());
  }

  /**
   * Sends jobs while the worker takes them, and returns the milliseconds until it has the last.
   * @param {number} events
   */
  async stream(events) {
    const [first, start] = [this.sent, performance.now()];
    this.sent += events;
    const end = new Promise((resolve, reject) => (this.caughtUp = { resolve, reject }));
    const timer = setTimeout(() => this.caughtUp?.reject(new Error("jobs are missing")), PATIENCE_MS);
    const send = async () => {
      for (let from = first; from < this.sent; from += EVENTS_PER_BULK) {
        const length = Math.min(EVENTS_PER_BULK, this.sent - from);
        const jobs = Array.from({ length }, (_, i) => ({ name: "flow", data: body(from + i) }));
        await (length === 1 ? this.queue.add("flow", jobs[0].data) : this.queue.addBulk(jobs));
      }
    };
    const [last] = await Promise.all([end, send()]).finally(() => clearTimeout(timer));
    return last - start;
  }

  async close() {
    await Promise.all([this.worker.close(), this.queue.close()]);
  }
}

/**
 * @param {number} index
 * @returns {Data}
 */
function body(index) {
  const data = { user: `user-${index % KEYS}`, n: Math.floor(index / KEYS), text: "" };
  return { ...data, text: "x".repeat(BODY_BYTES - JSON.stringify(data).length) };
}

/** @param {number} port */
async function measure(port) {
  const [events, flow] = [count("events"), new Flow(port)];
  try {
    await flow.stream(WARM_UP_EVENTS);
    const perSecond = (1000 * events) / (await flow.stream(events));
    /** @type {number[]} */
    const times = [];
    for (let sample = 0; sample < LATENCY_SAMPLES; sample++) {
      await sleep(PAUSE_MS);
      times.push(await flow.stream(1));
    }
    times.sort((a, b) => a - b);
    const [p50, p99] = [0.5, 0.99].map((share) => times[Math.ceil(share * times.length) - 1]);
    return { events, per_second: perSecond, latency_p50_ms: p50, latency_p99_ms: p99 };
  } finally {
    await flow.close();
  }
}

const figures = await withRedis(measure);
if (flags.json) {
  console.log(JSON.stringify(figures));
} else {
  console.log("BullMQ: one queue whose limit does not bite, from producer to worker");
  for (const [name, value] of Object.entries(figures)) {
    const rounded = value.toLocaleString("en", { maximumFractionDigits: value < 1000 ? 2 : 0 });
    console.log(`  ${name.replaceAll("_", " ").padEnd(36)}${rounded.padStart(11)}`);
  }
}
