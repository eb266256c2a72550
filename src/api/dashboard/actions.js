// The buttons that change something. Each asks first, and says what came of it.

import { call, describe } from "./api.js";
import { ask } from "./dialog.js";
import { find, html } from "./dom.js";
import { count, keyName, partitionName } from "./format.js";

/** @import { Schemas } from "./api.js" */
/** @import { Field } from "./dialog.js" */
/** @typedef {{function: string, key?: string} | {limit: string, partition?: string}} Target */

const OUTCOME_SHOWN_MS = 6000;
const REASON = { name: "reason", label: "Reason, for the audit log" };
const DURATION = { name: "duration", label: "For how long", value: "1m" };

let outcomeTimer = 0;

/**
 * @param {string} label
 * @param {string} question
 * @param {Field[]} fields
 * @param {(values: Record<string, string>) => Promise<string>} act
 */
function action(label, question, fields, act) {
  const onclick = async () => {
    const values = await ask(question, "Confirm", fields);
    if (!values) return;
    const outcome = find("#outcome");
    outcome.textContent = await act(values).catch(describe);
    clearTimeout(outcomeTimer);
    outcomeTimer = window.setTimeout(() => (outcome.textContent = ""), OUTCOME_SHOWN_MS);
    window.dispatchEvent(new Event("acted"));
  };
  return html("button", { onclick }, label);
}

/** @param {Target} target */
function named(target) {
  if ("limit" in target) {
    const { limit, partition } = target;
    return `${partition === undefined ? "every partition" : `“${partitionName(partition)}”`} of ${limit}`;
  }
  return `${target.key === undefined ? "every key" : `“${keyName(target.key)}”`} of ${target.function}`;
}

/** @param {Target} target */
export function controls(target) {
  const name = named(target);
  const [owner, part, one] =
    "limit" in target ? [target.limit, "partition", target.partition] : [target.function, "key", target.key];
  const whole = one === undefined && owner;
  const resume = (/** @type {string} */ label, /** @type {string} */ what, /** @type {boolean} */ all) =>
    action(label, `End the pause and the cooldown of ${what}?`, [REASON], async ({ reason }) => {
      await call("resume", { ...target, all, reason });
      return `Ended the pause and the cooldown of ${what}.`;
    });
  return html(
    "div",
    { class: "buttons" },
    action("Pause", `Pause ${name}?`, [REASON], async ({ reason }) => {
      await call("pause", { ...target, reason });
      return `Paused ${name}.`;
    }),
    resume("Resume", whole ? `${whole}, but not those of single ${part}s` : name, false),
    whole && resume(`Resume every ${part}`, `${whole} and of each of its ${part}s`, true),
    action("Cool down", `Cool down ${name}?`, [DURATION, REASON], async ({ duration, reason }) => {
      const { until } = await call("cooldown", { ...target, duration, reason });
      return `Cooling down ${name} until ${until}.`;
    }),
    action("Refill", `Forget what ${name} has spent?`, [REASON], async ({ reason }) => {
      await call("reset", { ...target, reason });
      return `Refilled ${name}.`;
    }),
    "function" in target && cancel("Cancel runs", `Cancel the waiting runs of ${name}?`, target),
  );
}

/** @param {string} id */
export const cancelRun = (id) => cancel("Cancel", `Cancel the run ${id}?`, { run_id: id });

/** @type {(label: string, question: string, runs: Schemas["CancelRequest"]) => Node} */
function cancel(label, question, runs) {
  return action(label, question, [REASON], async ({ reason }) => {
    const { cancelled } = await call("cancel", { ...runs, reason });
    return `Cancelled ${count(cancelled)}. Dead runs can be replayed.`;
  });
}

/** @param {number} sequence */
export function replay(sequence) {
  return action("Replay", `Start dead letter ${sequence} again?`, [REASON], async ({ reason }) => {
    await call("replay", { sequence, reason });
    return `Replayed dead letter ${sequence}.`;
  });
}
