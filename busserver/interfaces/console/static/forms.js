// Publishing a test message, and signing in.

import { account, address, request } from "./api.js";
import { blame, el, field, onSubmit, setText } from "./dom.js";
import { queueLink } from "./table.js";

function form(title, fields, button, action, ...after) {
  const error = el("p", { class: "error", role: "alert" });
  async function submit() {
    blame(fields, "");
    setText(error, "");
    try {
      await action(Object.fromEntries(fields.map(({ name, input }) => [name, input.value])));
    } catch (failure) {
      const text = failure instanceof TypeError ? "The server cannot be reached." : failure.message;
      if (!blame(fields, text.replace(/^invalid JSON/, "data: invalid JSON"))) setText(error, text);
    }
  }
  const actions = el("div", { class: "bar" }, el("button", { class: "primary" }, button), after);
  return [el("h1", {}, title), el("form", { class: "panel padded narrow", onsubmit: onSubmit(submit) }, fields.map(({ node }) => node), error, actions)];
}

export function publish(view) {
  const result = el("span", { role: "status" });
  const fields = [
    field("bus", "Bus", { required: true, value: view.query.get("bus") ?? "demo" }),
    field("queue", "Queue", { required: true, value: view.query.get("queue") ?? "test" }),
    field("topic", "Topic (optional)"),
    field("data", "Data, as JSON or text", { rows: 6, value: '{"hello": "world"}' }, "textarea"),
  ];

  async function send({ bus, queue, topic, data }) {
    result.replaceChildren();
    const headers = { "Content-Type": /^\s*(\{|\[\s*\{)/.test(data) ? "application/json" : "text/plain" };
    const { seq } = await (await request(address(bus, "pub", queue, topic), { method: "POST", headers, body: data })).json();
    result.replaceChildren(`Stored as message ${seq} of `, el("a", { href: queueLink(bus, queue) }, queue));
  }

  return form("Publish a message", fields, "Publish", send, result);
}

export function signIn(onDone) {
  const fields = [
    field("user", "User (leave it empty for a token)", { autocomplete: "username" }),
    field("password", "Password or token", { type: "password", required: true, autocomplete: "current-password" }),
  ];

  async function attempt({ user, password }) {
    const basic = btoa(String.fromCharCode(...new TextEncoder().encode(`${user}:${password}`)));
    const as = { user, header: user ? `Basic ${basic}` : `Bearer ${encodeURI(password.trim())}` };
    await request(address("buses"), { as });
    account.set(as);
    onDone();
  }

  return form("Sign in", fields, "Sign in", attempt);
}
