// The pages from all functions down to one run.

import { cancelRun, controls } from "./actions.js";
import { call } from "./api.js";
import { charts, points } from "./charts.js";
import { html } from "./dom.js";
import { count, keyName, rateInForce, short } from "./format.js";
import {
  age, badge, blockers, card, code, eta, functionLink, heading, keyLink, link, quiet, runLink, search, table, tiles,
} from "./parts.js";

/** @import { Schemas } from "./api.js" */
/** @import { Page } from "./main.js" */

/** @param {Schemas["FunctionSummary"]} summary */
function rule({ throttle, worker }) {
  const rate = throttle ? `${count(throttle.limit)} per ${throttle.period}, burst ${count(throttle.burst)}` : "none";
  return worker ? `${rate} · workers` : rate;
}

/** @type {(functions: Schemas["FunctionSummary"][], now: string) => Node} */
function totals(functions, now) {
  const sum = (/** @type {"waiting" | "running" | "active_keys"} */ field) =>
    count(functions.reduce((total, it) => total + it[field], 0));
  const oldest = functions.flatMap((it) => it.waiting_since ?? []).sort()[0];
  return tiles({
    Waiting: sum("waiting"),
    Running: sum("running"),
    "Keys with runs": sum("active_keys"),
    "Oldest wait": age(oldest, now),
  });
}

/** @type {(problems: Schemas["Problems"], now: string) => Node[]} */
function problemCards({ warnings, failures }, now) {
  const failing = table(failures, "", {
    Function: (it) => functionLink(it.function),
    Setting: (it) => code(it.setting),
    Cause: (it) => it.cause,
    "Failures#": (it) => count(it.count),
    "Since the last#": (it) => age(it.last_at, now),
  });
  const cards = warnings.map((warning) => card("Warning", html("p", {}, warning)));
  return failures.length > 0 ? [...cards, card("Failing expressions", failing)] : cards;
}

/** @type {Page} */
export async function overviewPage(_, overview) {
  const { at, functions } = overview;
  const list = table(functions, "The configuration has no functions.", {
    Function: (it) => functionLink(it.function),
    Throttle: rule,
    "Starts/s#": (it) => short(points(it.function).at(-1)?.admissions ?? 0),
    "Waiting#": (it) => count(it.waiting),
    "Running#": (it) => count(it.running),
    "Keys#": (it) => count(it.active_keys),
    "Oldest wait#": (it) => age(it.waiting_since, at),
    "Held by": (it) => blockers(it.blockers, at),
  });
  const lookUp = search("Run id", (id) => ({ page: "run", id }));
  return [...problemCards(overview, at), totals(functions, at), charts(points()), card("Functions", list, lookUp)];
}

/** @type {Page} */
export async function functionPage({ function: name }) {
  const status = /** @type {Schemas["FunctionStatus"]} */ (await call("status", { function: name }));
  const { at } = status;
  const keys = table(status.keys, "No runs are waiting.", {
    Key: (it) => keyLink(name, it.key),
    "Waiting#": (it) => count(it.waiting),
    "Running#": (it) => count(it.running),
    "Oldest wait#": (it) => age(it.waiting_since, at),
    "Next start": (it) => it.waiting > 0 && eta(it.next_at, it.estimate, at),
    Drained: (it) => it.waiting > 0 && eta(it.drained_at, it.estimate, at),
    "Blocked by": (it) => blockers(it.blockers, at),
  });
  const title = [name, " ", html("small", {}, rule(status)), " ", blockers(status.blockers, at)];
  return [
    heading(title, controls({ function: name })),
    ...problemCards(status, at),
    totals([status], at),
    charts(points(name)),
    card("Busiest keys", keys, search("Key", (key) => ({ page: "key", function: name, key }))),
  ];
}

/** @type {Page} */
export async function keyPage({ function: name, key = "", after = "0" }) {
  const target = { function: name, key };
  const cursor = /^\d+$/.test(after) ? Number(after) : after;
  const [reply, line] = await Promise.all([call("status", target), call("list", { ...target, after: cursor })]);
  const status = /** @type {Schemas["KeyStatus"]} */ (reply);
  const { at } = line;
  const runs = table([...line.started, ...line.runs], "No runs are waiting here.", {
    "Place#": (it) => (it.position ? count(it.position) : badge(it.state.replace("_", " "), "good")),
    Run: (it) => runLink(it.run_id),
    "Waited#": (it) => age(it.enqueued_at, at),
    Starts: (it) => it.state !== "running" && eta(it.eta, it.estimate, at),
    "Blocked by": (it) => blockers(it.blockers, at),
    "": (it) => html("div", { class: "buttons" }, cancelRun(it.run_id)),
  });
  const turnTo = (/** @type {number | string} */ position, /** @type {string} */ label) =>
    link({ page: "key", ...target, after: String(position) }, label);
  const pages = [after !== "0" && turnTo(0, "Front"), line.next ? turnTo(line.next, "Further back") : null];
  return [
    heading([functionLink(name), " / ", code(keyName(key)), " ", blockers(status.blockers, at)], controls(target)),
    tiles({
      Waiting: count(status.waiting),
      Running: count(status.running),
      Rate: !!status.rate && rateInForce(status.rate),
      "Left in the bucket": typeof status.remaining === "number" && count(status.remaining),
      "Next start": eta(status.next_at, status.estimate, at),
      Drained: status.waiting > 0 && eta(status.drained_at, status.estimate, at),
    }),
    card("The line", runs, html("div", { class: "legend" }, ...pages)),
  ];
}

/** @type {Page} */
export async function runPage({ id }) {
  const run = /** @type {Schemas["Explanation"]} */ (await call("explain", { run_id: id }));
  const { at } = run;
  const waits = run.state === "waiting" || run.state === "backing_off";
  const line = typeof run.key === "string" ? keyLink(run.function, run.key) : quiet("no longer known");
  const facts = table([run], "", {
    Function: (it) => functionLink(it.function),
    Key: () => line,
    "Blocked by": (it) => blockers(it.blockers, at),
    "On arrival": (it) => blockers(it.first_blockers, at),
    Error: (it) => it.error ?? it.last_error,
  });
  return [
    heading(["Run ", code(id)], waits && cancelRun(id)),
    tiles({
      State: run.state.replace("_", " "),
      Place: typeof run.position === "number" && count(run.position),
      Starts: waits && eta(run.eta, run.estimate, at),
      Age: age(run.enqueued_at, at),
    }),
    card("Why", facts),
  ];
}
