// What the pages are made of.

import { html } from "./dom.js";
import { between, keyName, partitionName, span } from "./format.js";

/** @import { Child } from "./dom.js" */
/** @import { Schemas } from "./api.js" */
/** @typedef {Record<string, string>} Place */

/** @param {Place} place */
export const address = (place) => `#${new URLSearchParams(place)}`;

/** @type {(place: Place, label: Child) => Node} */
export const link = (place, label) => html("a", { href: address(place) }, label);

/** @param {string} text */
export const code = (text) => html("code", {}, text);

/** @param {string} text */
export const quiet = (text) => html("span", { class: "quiet" }, text);

/** @param {string} name */
export const functionLink = (name) => link({ page: "function", function: name }, name);

/** @type {(name: string, key: string) => Node} */
export const keyLink = (name, key) => link({ page: "key", function: name, key }, code(keyName(key)));

/** @type {(limit: string, partition?: string | null) => Node} */
export const limitLink = (limit, partition) =>
  typeof partition === "string"
    ? link({ page: "partition", limit, partition }, code(partitionName(partition)))
    : link({ page: "limit", limit }, limit);

/** @param {string} id */
export const runLink = (id) => html("span", { class: "id" }, link({ page: "run", id }, code(id)));

/** @type {(text: string, mood?: "good" | "bad" | "") => Node} */
export const badge = (text, mood = "") => html("span", { class: `badge ${mood}` }, text);

/** @type {(title: Child[], ...beside: Child[]) => Node} */
export const heading = (title, ...beside) => html("div", { class: "bar" }, html("h1", {}, ...title), ...beside);

/** @type {(title: string, body: Child, ...beside: Child[]) => Node} */
export const card = (title, body, ...beside) =>
  html("section", { class: "card" }, html("div", { class: "bar" }, html("h2", {}, title), ...beside), body);

/** @param {Record<string, Child>} figures */
export function tiles(figures) {
  const each = Object.entries(figures).map(([label, value]) =>
    html("div", { class: "tile" }, html("dt", {}, label), html("dd", {}, value || "–")),
  );
  return html("dl", { class: "tiles" }, ...each);
}

/**
 * A column whose heading ends in `#` holds numbers.
 * @template Row
 * @param {Row[]} rows
 * @param {string} whenEmpty
 * @param {Record<string, (row: Row) => Child>} columns
 */
export function table(rows, whenEmpty, columns) {
  if (rows.length === 0) return html("p", { class: "quiet" }, whenEmpty);
  const names = Object.keys(columns);
  const style = (/** @type {string} */ name) => ({ class: name.endsWith("#") ? "number" : "" });
  const head = names.map((name) => html("th", style(name), name.replace(/#$/, "")));
  const body = rows.map((row) => html("tr", {}, ...names.map((name) => html("td", style(name), columns[name](row)))));
  return html("table", {}, html("thead", {}, html("tr", {}, ...head)), html("tbody", {}, ...body));
}

/** @type {(time: string | null | undefined, now: string) => Child} */
export const age = (time, now) => time && html("time", { title: time }, span(between(time, now)));

/** @param {string} time */
export const date = (time) => html("time", { title: time }, new Date(time).toLocaleString());

/** @type {(time: string | null | undefined, estimate: boolean, now: string) => Node} */
export function eta(time, estimate, now) {
  if (!time) return quiet("unknown");
  const wait = between(now, time);
  const atOnce = estimate ? "now at the earliest" : "now";
  return html("time", { title: time }, wait <= 0 ? atOnce : `in ${estimate ? "about " : ""}${span(wait)}`);
}

/** @type {(all: Schemas["Blocker"][], now: string) => Node} */
export function blockers(all, now) {
  const badges = all.map(({ code, retry_at, name }) => {
    const wait = retry_at && between(now, retry_at) > 0 ? ` for ${span(between(now, retry_at))}` : "";
    const text = (name ? `${name}: ` : "") + code.replace("_", " ") + wait;
    return badge(text, ["paused", "no_workers", "storage_full"].includes(code) ? "bad" : "");
  });
  return html("span", {}, ...badges);
}

/** @type {(label: string, destination: (text: string) => Place) => Node} */
export function search(label, destination) {
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    const text = new FormData(/** @type {HTMLFormElement} */ (event.target)).get("text");
    location.hash = address(destination(String(text)));
  };
  const input = html("input", { name: "text", placeholder: label, "aria-label": label });
  return html("form", { class: "search", onsubmit }, input, html("button", {}, "Show"));
}
