// The pages of nodes, dead runs and the audit log.

import { replay } from "./actions.js";
import { call } from "./api.js";
import { html } from "./dom.js";
import { count, keyName } from "./format.js";
import { address, badge, blockers, card, code, date, functionLink, limitLink, link, table, tiles } from "./parts.js";

/** @import { Schemas } from "./api.js" */
/** @import { Page } from "./main.js" */

/** @type {Schemas["DeadReason"][]} */
const REASONS = ["malformed", "unmatched", "overweight", "rejected", "overflow", "expired", "cancelled", "failed"];

/** @type {Page} */
export async function nodesPage(_, overview) {
  const { ready, shards, nodes } = await call("nodes", {});
  const list = table(nodes, "No node has joined.", {
    Node: (it) => code(it.id),
    State: (it) => (it.answering ? badge("up", "good") : badge("silent", "bad")),
    Router: (it) => it.router && "yes",
    "Shards#": (it) => count(it.shards),
  });
  const served = nodes.reduce((total, node) => total + node.shards, 0);
  return [
    tiles({
      State: ready ? "ready" : "not ready",
      "Shards served": `${served} of ${shards}`,
      "Events not yet routed": count(overview.router_lag),
      "Config revision": count(overview.revision),
    }),
    card("Nodes", list),
  ];
}

/** @type {Page} */
export async function deadPage({ reason = "", before }) {
  const only = REASONS.find((known) => known === reason);
  const { letters, next } = await call("dead", { reason: only, before: before ? Number(before) : undefined });
  const list = table(letters, "There are no such dead runs.", {
    Died: (it) => date(it.at),
    Reason: (it) => badge(it.reason, "bad"),
    Of: (it) => (it.function ? functionLink(it.function) : it.event && code(it.event)),
    Key: (it) => typeof it.key === "string" && code(keyName(it.key)),
    Cause: (it) => it.error,
    Body: (it) => html("div", { class: "preview" }, code(it.preview)),
    "": (it) => html("div", { class: "buttons" }, replay(it.sequence)),
  });
  const onchange = (/** @type {Event} */ { target }) => {
    location.hash = address({ page: "dead", reason: /** @type {HTMLSelectElement} */ (target).value });
  };
  const options = ["", ...REASONS].map((value) =>
    html("option", { value, ...(value === reason && { selected: "" }) }, value || "every reason"),
  );
  const older = next ? link({ page: "dead", reason, before: String(next) }, "Older") : null;
  const filter = html("select", { onchange, "aria-label": "Reason" }, ...options);
  return [card("Dead runs, newest first", list, html("div", { class: "buttons" }, older, filter))];
}

/** @type {Page} */
export async function auditPage() {
  const { entries } = await call("audit", {});
  const list = table(entries, "Nothing has been changed or rejected.", {
    When: (it) => date(it.when),
    What: (it) => badge(it.what, it.blockers.length > 0 ? "bad" : "good"),
    Of: (it) => (it.limit ? limitLink(it.limit) : it.function && functionLink(it.function)),
    "Key or partition": (it) =>
      it.limit && typeof it.partition === "string"
        ? limitLink(it.limit, it.partition)
        : typeof it.key === "string" && code(keyName(it.key)),
    Details: (it) => html("span", {}, code(it.details.join("\n")), " ", blockers(it.blockers, it.when)),
    Why: (it) => it.why,
  });
  return [card("Audit log, newest first", list)];
}
