// Makes docs/dashboard.png from a minute of traffic: WEIR_BIN=... node tests/web/screenshot.js

import { setTimeout as sleep } from "node:timers/promises";

import { Rig, launchBrowser } from "./rig.js";

const CONFIG = `
[functions.summarize]
on = "ai/summary.requested"
throttle = { limit = 5, period = "1s", burst = 10, key = "event.data.tenant" }
`;
const TENANTS = ["acme", "globex", "initech", "umbrella", "hooli"];

const rig = new Rig();
const browser = await launchBrowser();
try {
  await rig.start(CONFIG);
  const page = await browser.newPage({ viewport: { width: 1280, height: 700 } });
  await page.goto(`${rig.url}/#page=function&function=summarize`);
  for (let second = 0; second < 62; second++) {
    for (const [index, tenant] of TENANTS.entries()) {
      const surge = 60 * Math.exp(-(((second - 12 - 10 * index) / 3) ** 2));
      await rig.send("ai/summary.requested", { tenant }, Math.round(2 + surge));
    }
    if (second === 45) await rig.call("cooldown", { function: "summarize", key: "initech", duration: "2m" });
    if (second === 52) await rig.call("pause", { function: "summarize", key: "globex" });
    await sleep(1000);
  }
  await page.screenshot({ path: new URL("../../docs/dashboard.png", import.meta.url).pathname });
} finally {
  await browser.close();
  await rig.stop();
}
