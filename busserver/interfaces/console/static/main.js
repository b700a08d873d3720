// Shows the view that the URL names. All that a view has running stops when its signal is aborted.

import { account, address, events, poll, request } from "./api.js";
import { setText } from "./dom.js";
import { publish, signIn } from "./forms.js";
import { overview } from "./overview.js";
import { queue } from "./queue.js";
import { readers } from "./readers.js";

const VIEWS = new Map(Object.entries({ "/queue": queue, "/readers": readers, "/publish": publish }));
const [main, connection, accountButton] = ["main", "#connection", "#account"].map((each) => document.querySelector(each));
let running = null;

function display(build) {
  const [focused, first] = [document.activeElement.id, !running];
  running?.abort();
  running = new AbortController();
  main.replaceChildren(...build(running.signal));
  document.title = `${main.querySelector("h1").textContent} · busserver`;
  const user = account.get();
  setText(accountButton, user ? `Sign out ${user.user}`.trim() : "Sign in");
  if (!first) ((focused && document.getElementById(focused)) || main).focus({ preventScroll: true });
  // A form asks nothing of the server by itself, so this keeps the connection's state current.
  if (main.querySelector(".narrow")) poll(running.signal, () => request(address("features")), () => {});
}

function route() {
  const [, path, search] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const query = new URLSearchParams(search);
  const changed = (changes) => {
    for (const [name, value] of Object.entries(changes)) value ? query.set(name, value) : query.delete(name);
    return `#${path || "/"}?${query}`;
  };
  const remember = (name, value) => history.replaceState(null, "", changed({ [name]: value }));
  const go = (changes) => route(history.pushState(null, "", changed(changes)));
  const section = VIEWS.has(path) && path !== "/queue" ? path : "/";
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${section}` ? "page" : null;
  display((signal) => (VIEWS.get(path) ?? overview)({ query, signal, remember, go }));
}

function askToSignIn() {
  account.set(null);
  display(() => signIn(route));
  main.querySelector("input").focus();
}

events.addEventListener("connection", ({ detail: connected }) => {
  setText(connection, connected ? "Connected" : "Disconnected, trying again");
  connection.classList.toggle("lost", !connected);
});
events.addEventListener("unauthenticated", askToSignIn);
accountButton.addEventListener("click", () => (account.get() ? route(account.set(null)) : askToSignIn()));
addEventListener("hashchange", route);
route();
