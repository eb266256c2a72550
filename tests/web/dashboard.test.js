import assert from "node:assert/strict";
import { createServer } from "node:http";
import { after, afterEach, before, test } from "node:test";

import { PATIENCE_MS, Rig, eventually, launchBrowser, listen } from "./rig.js";

const CONFIG = `
[functions.mail]
on = "mail/send"
throttle = { limit = 1, period = "1h", key = "event.data.user" }

[functions.free]
on = "free"

[limits.tokens]
algorithm = "sliding-window"
limit = 100
period = "1h"
`;
const MARKUP = `<img src=x onerror="document.title='ran'">&key=#/%41'`;

const rig = new Rig();
const browser = await launchBrowser();
const page = await browser.newPage();
page.setDefaultTimeout(PATIENCE_MS);
/** @type {string[]} */
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("request", (request) => request.url().startsWith("http://127.0.0.1:") || faults.push(request.url()));

before(() => rig.start(CONFIG));
after(() => browser.close().then(() => rig.stop()));
afterEach(async () => {
  assert.deepEqual(faults, []);
  assert.equal(await page.locator("main img, dialog img, #outcome img").count(), 0);
});

/** @param {string} name */
const follow = (name) => page.getByRole("link", { name, exact: true }).first().click();

/** @type {(label: string, value: string | RegExp) => Promise<void>} */
const shows = (label, value) =>
  page.locator(".tile", { hasText: label }).locator("dd").getByText(value, { exact: true }).waitFor();

/** @type {(button: string, fields?: Record<string, string>) => Promise<void>} */
async function act(button, fields = {}) {
  await page.getByRole("button", { name: button, exact: true }).first().click();
  for (const [label, text] of Object.entries(fields)) await page.getByLabel(label).fill(text);
  await page.getByRole("button", { name: "Confirm" }).click();
}

test("leads from the overview to one run, and shows markup as text", async () => {
  await rig.send("mail/send", { user: MARKUP }, 61);
  await page.goto(rig.url);
  await shows("Waiting", "60");
  await follow("mail");
  await follow(MARKUP);
  await shows("Drained", /in 2d 1[12]h/);
  await follow("Further back");
  const { runs } = await rig.call("list", { function: "mail", key: MARKUP, after: 50 });
  await follow(runs[0].run_id);
  await shows("Place", "51");
  await page.locator(".badge", { hasText: "throttled for" }).waitFor();
  await follow(MARKUP);
});

test("pauses, cools down, resumes, cancels and replays", async () => {
  await act("Pause", { Reason: MARKUP });
  await page.locator("h1").getByText("paused").waitFor();
  await shows("Next start", "unknown");
  await act("Cool down", { "For how long": "soon" });
  await page.getByRole("status").getByText("is not a duration").waitFor();
  await act("Cool down", { "For how long": "3h" });
  await page.locator("h1").getByText("cooldown for").waitFor();
  await act("Resume");
  await page.locator("h1").getByText("paused").waitFor({ state: "detached" });

  await page.getByRole("button", { name: "Cancel runs" }).click();
  await page.getByRole("button", { name: "Back" }).click();
  await act("Cancel");
  await shows("Waiting", "59");
  await follow("Dead runs");
  await page.getByText(JSON.stringify({ user: MARKUP })).waitFor();
  await act("Replay");
  await page.getByText("There are no such dead runs.").waitFor();
  assert.equal((await rig.call("status", { function: "mail", key: MARKUP })).waiting, 60);
  await follow("Audit");
  await page.getByRole("row").filter({ hasText: "pause" }).getByText(MARKUP).nth(1).waitFor();
});

test("shows a failing expression, and resumes single keys only when asked to", async () => {
  await rig.send("mail/send", {}, 1);
  await rig.call("pause", { function: "mail", key: MARKUP });
  await follow("Functions");
  await page.getByRole("cell", { name: "`event.data.user` is missing" }).waitFor();
  await follow("mail");
  await act("Resume");
  await page.getByRole("status").getByText("but not those of single keys").waitFor();
  assert.equal((await rig.call("status", { function: "mail", key: MARKUP })).blockers[0].code, "paused");
  await act("Resume every key");
  await page.locator(".badge", { hasText: "paused" }).waitFor({ state: "detached" });
});

test("charts what arrives, and keeps half-typed text through a refresh", async () => {
  await follow("Functions");
  await page.getByLabel("Run id").fill("half");
  await eventually(async () => {
    await rig.send("free", {}, 20);
    assert.match(await page.locator(".legend .admissions").innerText(), /admissions [1-9]/);
  });
  assert.equal(await page.getByLabel("Run id").inputValue(), "half");
  await page.keyboard.press("Enter");
  await page.getByRole("alert").getByText("a run id is a ULID").waitFor();
});

test("shows a limit's partitions, and refills one", async () => {
  await rig.call("reserve", { requirements: [{ name: "tokens", partition: MARKUP, weight: 30 }] });
  await follow("Limits");
  await follow("tokens");
  await shows("Partitions in use", "1");
  await follow(MARKUP);
  await shows("Remaining", "70");
  await act("Refill");
  await shows("Remaining", "100");
});

test("a page of another origin changes nothing", async () => {
  const server = createServer((_, response) => response.setHeader("Content-Type", "text/html").end("<p>other"));
  await page.goto(`http://127.0.0.1:${await listen(server)}`);
  server.close();
  for (const [path, body] of [["/v1/pause", { function: "free" }], ["/e/any", { name: "free" }]]) {
    const response = page.waitForResponse(rig.url + path);
    await page.evaluate(
      ([url, body]) => void fetch(url, { method: "POST", mode: "no-cors", body }).catch(() => {}),
      [rig.url + path, JSON.stringify(body)],
    );
    assert.equal((await response).status(), 403);
  }
  assert.deepEqual((await rig.call("status", { function: "free" })).blockers, []);
});

test("asks for the token until it is right", async () => {
  const token = "a-token-of-16-or-more";
  await page.goto(`${await rig.addNode("--node-id", "guarded", "--http-token", token)}/#page=nodes`);
  for (const guess of ["wrong ✓", token]) {
    await page.getByLabel("Token").fill(guess);
    await page.getByRole("button", { name: "Sign in" }).click();
    await page.getByRole("alert").getByText("Authorization").waitFor({ state: "detached" });
  }
  await page.getByRole("cell", { name: "guarded" }).waitFor();
});
