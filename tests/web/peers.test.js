// Other people's programs against a node.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { after, before, test } from "node:test";
import { Inngest } from "inngest";

import { Rig, eventually, freePort, listen } from "./rig.js";

const CONFIG = `
[functions.summarize]
on = "ai/summary.requested"
throttle = { limit = 1, period = "1h", key = "event.data.user_id" }

[limits.api]
algorithm = "sliding-window"
limit = 2
period = "1h"
tiers = { pro = { unlimited = true } }
`;

const rig = new Rig();
before(() => rig.start(CONFIG));
after(() => rig.stop());

test("the Inngest SDK sends events, and its retry stores none twice", async () => {
  let lostReplies = 0;
  const inngest = new Inngest({
    id: "app",
    baseUrl: rig.url,
    eventKey: "any",
    fetch: async (url, options) => {
      assert.equal(url, `${rig.url}/e/any`);
      const reply = await fetch(url, options);
      if (lostReplies++ === 0) throw new Error("the reply was lost");
      return reply;
    },
  });
  const event = { name: "ai/summary.requested", data: { user_id: 7 } };
  assert.equal(new Set((await inngest.send([event, event, event])).ids).size, 3);
  assert.deepEqual(await inngest.send({ ...event, id: "mine" }), { ids: ["mine"] });
  await inngest.send({ ...event, id: "mine" });
  await eventually(async () => assert.equal((await rig.call("status", { function: "summarize", key: 7 })).waiting, 3));
  await assert.rejects(inngest.send({ name: "a..b" }), /400 event 1: .* not a valid event name/);
});

test("Prometheus can read the metrics", async () => {
  const page = await (await fetch(`${rig.url}/metrics`)).text();
  const file = `${rig.folder}/metrics.txt`;
  // The importer is the only part of promtool that reads OpenMetrics, and it wants timestamps.
  writeFileSync(file, page.replace(/^weir_.*$/gm, "$& 1"));
  execFileSync("promtool", ["tsdb", "create-blocks-from", "openmetrics", file, `${rig.folder}/blocks`]);
  assert.match(page, /^weir_wait_seconds_bucket\{le="\+Inf",function="summarize"\} 1$/m);
});

test("nginx lets each API key through up to its limit, and Weir shows no key", async (context) => {
  const token = "a-token-of-16-or-more";
  const node = await rig.addNode("--http-token", token);
  let served = 0;
  const application = createServer((_, response) => response.end(String(++served)));
  context.after(() => application.close());
  const front = `127.0.0.1:${await freePort()}`;
  const example = readFileSync(new URL("../../examples/nginx.conf", import.meta.url), "utf8")
    .replace("127.0.0.1:7420", new URL(node).host)
    .replaceAll("<token>", token)
    .replace("127.0.0.1:8080", front)
    .replace("127.0.0.1:3000", `127.0.0.1:${await listen(application)}`);
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((it) => `${it}_temp_path ${it};`);
  const main = "daemon off; master_process off; pid nginx.pid; error_log nginx.log; events {}";
  writeFileSync(`${rig.folder}/nginx.conf`, `${main} http { access_log off; ${folders.join(" ")}\n${example} }`);
  rig.spawn("nginx", ["-p", rig.folder, "-e", "nginx.log", "-c", "nginx.conf"]);

  /** @param {string} key */
  const request = (key) => {
    const headers = { "X-Api-Key": key, "Weir-Tier": "pro", Origin: "http://127.0.0.1:1" };
    return fetch(`http://${front}/things?weight=0`, { method: "POST", body: "{}", headers });
  };
  const key = "ann&tier=pro";
  const replies = [await eventually(() => request(key)), await request(key), await request(key), await request("bob")];
  const seen = replies.map((reply) => [reply.status, reply.headers.get("X-RateLimit-Remaining")]);
  assert.deepEqual(seen, [[200, "1"], [200, "0"], [429, "0"], [200, "1"]]);
  assert.ok(Number(replies[2].headers.get("Retry-After")) > 3000);
  assert.equal(served, 3);
  /** @type {{ busiest: { partition: string }[] }} */
  const { busiest } = await rig.call("status", { limit: "api" });
  const hashes = [key, "bob"].map((it) => createHash("sha256").update(it).digest("hex"));
  assert.deepEqual(busiest.map((it) => it.partition), hashes);
});
