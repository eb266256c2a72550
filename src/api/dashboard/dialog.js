// Asking the operator.

import { html } from "./dom.js";

/** @typedef {{name: string, label: string, value?: string, type?: string}} Field */

/**
 * Resolves to the fields' values by name, or to null if the operator backs out.
 * @param {string} question
 * @param {string} confirmation
 * @param {Field[]} fields
 * @returns {Promise<Record<string, string> | null>}
 */
export function ask(question, confirmation, fields) {
  const inputs = fields.map(({ name, value = "", type = "text" }) => html("input", { name, value, type }));
  const form = html(
    "form",
    { method: "dialog" },
    html("h2", {}, question),
    ...fields.map(({ label }, index) => html("label", {}, label, inputs[index])),
    html(
      "div",
      { class: "buttons" },
      html("button", { class: "primary", value: "yes" }, confirmation),
      html("button", {}, "Back"),
    ),
  );
  const dialog = html("dialog", { class: "card" }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      const values = Object.fromEntries(inputs.map(({ name, value }) => [name, value]));
      resolve(dialog.returnValue === "yes" ? values : null);
    };
  });
}
