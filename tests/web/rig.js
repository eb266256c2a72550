// A real node on loopback, and a browser.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

export const PATIENCE_MS = 60_000;
const WEIR = process.env.WEIR_BIN ?? "weir";
/** The developer's own settings must not lead a test to another cluster. */
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => name === "WEIR_NATS_SERVER" || !/^(NATS|WEIR)_/.test(name)),
  ),
  NATS_NO_CONTEXT: "true",
};

/** @param {import("node:net").Server} server */
export async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return /** @type {import("node:net").AddressInfo} */ (server.address()).port;
}

/** @type {Set<number>} */
const portsGiven = new Set();

/** The system may offer a port again before its first taker has bound it. */
export async function freePort() {
  for (;;) {
    const server = createServer();
    const port = await listen(server);
    await once(server.close(), "close");
    if (portsGiven.has(port)) continue;
    portsGiven.add(port);
    return port;
  }
}

/**
 * Tries until the check stops throwing.
 * @template T
 * @param {() => Promise<T>} check
 */
export async function eventually(check) {
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(50)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

export class Rig {
  folder = mkdtempSync(join(tmpdir(), "weir-web-"));
  /** @type {import("node:child_process").ChildProcess[]} */
  processes = [];
  url = "";
  nats = "";

  /** @param {string} config */
  async start(config) {
    writeFileSync(join(this.folder, "weir.toml"), config);
    const [http, nats] = [await freePort(), await freePort()];
    [this.url, this.nats] = [`http://127.0.0.1:${http}`, `nats://127.0.0.1:${nats}`];
    this.spawn(WEIR, ["dev", "--port", String(nats), "--http", `127.0.0.1:${http}`]);
    await eventually(async () => assert.ok((await this.call("nodes")).ready));
  }

  /**
   * Starts another node, and gives its address.
   * @param {string[]} flags
   */
  async addNode(...flags) {
    const address = `127.0.0.1:${await freePort()}`;
    this.spawn(WEIR, ["serve", "--nats", this.nats, "--http", address, "--log-level", "warn", ...flags]);
    await eventually(async () => assert.ok((await fetch(`http://${address}/readyz`)).ok));
    return `http://${address}`;
  }

  /** @type {(program: string, flags: string[]) => void} */
  spawn(program, flags) {
    this.processes.push(spawn(program, flags, { cwd: this.folder, env, stdio: ["ignore", "ignore", "inherit"] }));
  }

  /** @type {(path: string, body: unknown) => Promise<any>} */
  async post(path, body) {
    const reply = await fetch(this.url + path, { method: "POST", body: JSON.stringify(body) });
    const text = await reply.text();
    assert.ok(reply.ok, text);
    return JSON.parse(text);
  }

  /** @type {(verb: string, request?: object) => Promise<any>} */
  call(verb, request = {}) {
    return this.post(`/v1/${verb}`, request);
  }

  /** @type {(name: string, data: object, count: number) => Promise<unknown>} */
  send(name, data, count) {
    return this.post("/e/any", Array(count).fill({ name, data }));
  }

  async stop() {
    for (const child of this.processes.reverse()) {
      if (child.kill("SIGTERM")) await once(child, "exit");
    }
    rmSync(this.folder, { recursive: true });
  }
}

export function launchBrowser() {
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  // No name resolves, so neither a page nor the browser itself can reach past loopback.
  const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  return chromium.launch({ executablePath, args });
}
