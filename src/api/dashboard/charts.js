// Charts of what this page has seen since it was opened.

import { html, svg } from "./dom.js";
import { short } from "./format.js";
import { card } from "./parts.js";

/** @import { Schemas } from "./api.js" */
/** @typedef {{at: number, functions: Schemas["FunctionSummary"][]}} Sample */
/** @typedef {{at: number, arrivals: number, admissions: number, backlog: number}} Point */
/** @typedef {"arrivals" | "admissions" | "backlog"} Series */

const WINDOW_MS = 60_000;
const SHORTEST_STEP_MS = 500;
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [600, 150, 38, 8, 130];

/** @type {Sample[]} */
let samples = [];

/** @param {Schemas["Overview"]} overview */
export function remember({ at: time, functions, complete }) {
  const at = Date.parse(time);
  if (!complete || Math.abs(at - (samples.at(-1)?.at ?? 0)) < SHORTEST_STEP_MS) return;
  samples = [...samples.filter((old) => old.at < at && old.at >= at - WINDOW_MS), { at, functions }];
}

/**
 * Returns the points of one function, or of all functions.
 * @param {string} [name]
 * @returns {Point[]}
 */
export function points(name) {
  /** @type {(sample: Sample, field: "arrived" | "admitted" | "waiting") => number} */
  const sum = ({ functions }, field) =>
    functions.reduce((total, it) => total + (name === undefined || it.function === name ? it[field] : 0), 0);
  return samples.slice(1).flatMap((sample, index) => {
    const before = samples[index];
    const rate = (/** @type {"arrived" | "admitted"} */ field) =>
      ((sum(sample, field) - sum(before, field)) * 1000) / (sample.at - before.at);
    const [arrivals, admissions] = [rate("arrived"), rate("admitted")];
    // A shard that moves counts from zero again.
    if (arrivals < 0 || admissions < 0) return [];
    return { at: sample.at, arrivals, admissions, backlog: sum(sample, "waiting") };
  });
}

/** @param {Point[]} shown */
export function charts(shown) {
  const flow = chart("Runs a second", shown, ["arrivals", "admissions"]);
  return html("div", { class: "charts" }, flow, chart("Waiting runs", shown, ["backlog"]));
}

/** @type {(title: string, shown: Point[], series: Series[]) => Node} */
function chart(title, shown, series) {
  const top = roundUp(Math.max(2, ...shown.flatMap((point) => series.map((name) => point[name]))));
  const now = shown.at(-1)?.at ?? 0;
  const x = (/** @type {number} */ at) => WIDTH - ((now - at) / WINDOW_MS) * (WIDTH - LEFT);
  const y = (/** @type {number} */ value) => BOTTOM - (value / top) * (BOTTOM - TOP);
  const grid = [0, top / 2, top].flatMap((value) => [
    svg("line", { x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, short(value)),
  ]);
  const lines = series.map((name) => {
    const line = shown.map((point) => `${x(point.at)},${y(point[name])}`).join(" ");
    const area = `${x(shown[0]?.at ?? now)},${BOTTOM} ${line} ${WIDTH},${BOTTOM}`;
    return svg("g", { class: name }, svg("polygon", { points: area }), svg("polyline", { points: line }));
  });
  const picture = svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title },
    ...grid,
    svg("text", { x: LEFT, y: HEIGHT - 2 }, "a minute ago"),
    svg("text", { x: WIDTH, y: HEIGHT - 2, "text-anchor": "end" }, "now"),
    ...lines,
  );
  const legend = series.map((name) => html("span", { class: name }, `${name} ${short(shown.at(-1)?.[name] ?? 0)}`));
  return card(title, picture, html("div", { class: "legend" }, ...legend));
}

/** @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}
