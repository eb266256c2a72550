// Other people's programs against a node.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { after, before, test } from "node:test";
import { Inngest } from "inngest";

import { Rig } from "./rig.js";

const CONFIG = `
[functions.summarize]
on = "ai/summary.requested"
throttle = { limit = 1, period = "1h", key = "event.data.user_id" }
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
  assert.equal((await rig.call("status", { function: "summarize", key: 7 })).waiting, 3);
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
