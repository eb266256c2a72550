// Shows the page that the address names, and keeps it fresh.

import { Refusal, call, describe, signIn } from "./api.js";
import { remember } from "./charts.js";
import { find, html, patch } from "./dom.js";
import { functionPage, keyPage, overviewPage, runPage } from "./functions.js";
import { limitPage, limitsPage, partitionPage } from "./limits.js";
import { address } from "./parts.js";
import { auditPage, deadPage, nodesPage } from "./records.js";

/** @import { Schemas } from "./api.js" */
/** @typedef {(place: Record<string, string>, overview: Schemas["Overview"]) => Promise<Node[]>} Page */

const REFRESH_MS = 1000;
/** The pages that search a stream cost more, and so are refreshed less often. */
const SLOW_REFRESH_MS = 5000;
const TABS = { overview: "Functions", limits: "Limits", nodes: "Nodes", dead: "Dead runs", audit: "Audit" };
/** @type {Map<string, Page>} */
const PAGES = new Map([
  ["function", functionPage],
  ["key", keyPage],
  ["run", runPage],
  ["limits", limitsPage],
  ["limit", limitPage],
  ["partition", partitionPage],
  ["nodes", nodesPage],
  ["dead", deadPage],
  ["audit", auditPage],
]);

/** Counts refreshes, so that a slow one cannot paint over a later one. */
let latest = 0;
let timer = 0;

async function refresh() {
  const mine = ++latest;
  clearTimeout(timer);
  if (document.hidden) return;
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  showTabs("limit" in place ? "limits" : Object.hasOwn(TABS, place.page) ? place.page : "overview");
  try {
    const overview = await wholeOverview();
    remember(overview);
    const content = await (PAGES.get(place.page) ?? overviewPage)(place, overview);
    if (mine !== latest) return;
    patch(find("main"), content);
    showTrouble(overview.complete ? "" : "Some shards do not answer, so these figures are too low.", false);
  } catch (error) {
    if (mine !== latest) return;
    showTrouble(describe(error), true);
    if (error instanceof Refusal && error.code === 401 && !document.querySelector("dialog")) await signIn();
  }
  const pause = ["dead", "audit"].includes(place.page) ? SLOW_REFRESH_MS : REFRESH_MS;
  if (mine === latest) timer = window.setTimeout(refresh, pause);
}

/** Thousands of functions come in several pages. */
async function wholeOverview() {
  const whole = /** @type {Schemas["Overview"]} */ (await call("status", {}));
  for (let after = whole.next; after; ) {
    const page = /** @type {Schemas["Overview"]} */ (await call("status", { after }));
    whole.functions = whole.functions.concat(page.functions);
    whole.limits = whole.limits.concat(page.limits);
    whole.complete &&= page.complete;
    after = page.next;
  }
  return whole;
}

/** @param {string} current */
function showTabs(current) {
  const tabs = Object.entries(TABS).map(([page, label]) =>
    html("a", { href: address({ page }), "aria-current": page === current ? "page" : "false" }, label),
  );
  patch(find("nav"), tabs);
}

/** @type {(message: string, stale: boolean) => void} */
function showTrouble(message, stale) {
  patch(find("#trouble"), message ? [document.createTextNode(message)] : []);
  find("main").classList.toggle("stale", stale);
}

window.addEventListener("hashchange", () => {
  // The last page's buttons must not be taken for this one's.
  find("main").replaceChildren();
  refresh();
});
window.addEventListener("acted", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
