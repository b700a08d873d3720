// Dropping a queue, which only an admin is offered, and only after typing its name.

import { address, getJson, persist, request } from "./api.js";
import { el, field, onSubmit } from "./dom.js";

export function dropControls(bus, name, signal) {
  const typed = field("confirmation", "Type its name to confirm", { autocomplete: "off", autofocus: true });
  const drop = el("button", { class: "danger", disabled: true }, "Drop it");
  typed.input.addEventListener("input", () => (drop.disabled = typed.input.value.trim() !== name.trim()));

  async function submit() {
    try {
      await request(address(bus, "queues", name), { method: "DELETE" });
      location.hash = "#/";
    } catch (error) {
      typed.setError(error instanceof TypeError ? "The server cannot be reached." : error.message);
    }
  }

  const form = el(
    "form",
    { class: "padded", onsubmit: onSubmit(submit) },
    el("h2", { id: "drop-title" }, "Drop the queue ", el("bdi", {}, name), "?"),
    el("p", {}, "All its messages and the state of its topics are removed. This cannot be undone."),
    typed.node,
    el("div", { class: "bar" }, drop, el("button", { type: "button", onclick: () => dialog.close() }, "Cancel")),
  );
  const dialog = el("dialog", { class: "panel", "aria-labelledby": "drop-title" }, form);
  dialog.addEventListener("close", () => (form.reset(), (drop.disabled = true)));
  const button = el("button", { type: "button", hidden: true, onclick: () => dialog.showModal() }, "Drop queue");
  persist(signal, async () => (button.hidden = !(await getJson(address("whoami"), signal)).admin), () => {});
  return [button, dialog];
}
