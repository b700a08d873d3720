// One queue: its tail, a chart, and each topic's latest message.

import { account, address, documents, getJson, persist, poll } from "./api.js";
import { decode } from "./bson.js";
import { fieldChart } from "./chart.js";
import { arrange, blame, el, field, onSubmit, setText } from "./dom.js";
import { count, counted, shellWord, size } from "./format.js";
import { messageRow } from "./message.js";
import { Tail } from "./tail.js";

const DRAW_MS = 200;
const MOST_TOPICS = 200;
const MOST_TOPIC_BYTES = 8 * 2 ** 20;
const INPUTS = [
  ["topics", "Topics", "BH?, !*_Z"],
  ["filter", "Filter", '{"data.mag": {"$gte": 5}}'],
  ["starttime", "From (UTC)", "2026-01-31 12:00"],
  ["endtime", "To (UTC)", "2026-01-31 13:00"],
];

function curlLine(url, parameters) {
  const user = account.get()?.user;
  const credentials = user ? `-u ${shellWord(user)} ` : account.get() ? '-H "Authorization: Bearer $TOKEN" ' : "";
  const data = Object.entries(parameters).map(([name, value]) => ` --data-urlencode ${shellWord(`${name}=${value}`)}`);
  return `curl -NG ${credentials}${shellWord(url)}${data.join("")}`;
}

function row({ message }) {
  const gap = !message.has("seq") && message.get("gap");
  return gap ? el("p", { class: "behind" }, `Messages ${gap.get("seq")} to ${gap.get("endseq")} are gone.`) : messageRow(message);
}

function tailPanel(tail, extent, onRefusal, onDraw) {
  const list = el("div");
  const status = el("span", { class: "faint grow", role: "status" });
  const nothing = el("p", { class: "faint" }, "No messages.");
  const note = el("p", { class: "behind note", id: "note", role: "status" });
  const toggle = el("button", { type: "button", onclick: () => draw(tail.state === "live" ? tail.pause() : tail.resume()) });
  const earlier = el("button", { type: "button", class: "quiet", onclick: loadEarlier }, "Show earlier messages");
  const scroller = el("div", { class: "rows", id: "tail" }, earlier, list, nothing);
  let [drawn, loading] = [-1, false];

  async function loadEarlier() {
    if (loading) return;
    const fromBottom = scroller.scrollHeight - scroller.scrollTop;
    loading = true;
    await persist(tail.signal, () => tail.earlier(extent.first), onRefusal);
    loading = false;
    draw();
    scroller.scrollTop = scroller.scrollHeight - fromBottom;
  }

  function draw() {
    if (drawn === tail.version) return;
    drawn = tail.version;
    const atBottom = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 40;
    [earlier.hidden, nothing.hidden, toggle.hidden] = [!tail.hasEarlier(extent.first), tail.items.length > 0, tail.state === "ended"];
    setText(note, tail.note);
    arrange(list, tail.items.map((item) => (item.node ??= row(item))));
    setText(toggle, tail.state === "live" ? "Pause" : tail.windowed ? "Continue" : "Resume");
    setText(status, { live: "Live", paused: "Paused", ended: "End of the window" }[tail.state]);
    if (atBottom && tail.state === "live") scroller.scrollTop = scroller.scrollHeight;
    onDraw(tail.items.map(({ message }) => message).filter((message) => message.has("seq")));
  }

  const timer = setInterval(() => document.hidden || draw(), DRAW_MS);
  tail.signal.addEventListener("abort", () => clearInterval(timer));
  draw();
  return el("section", { class: "panel" }, el("div", { class: "bar" }, el("h2", {}, "Messages"), status, toggle), note, scroller);
}

function topicsPanel(url, { topics, filter }, signal) {
  const [list, note] = [el("div", { class: "rows short", id: "latest" }), el("span", { class: "faint" })];
  const query = new URLSearchParams(Object.entries({ topics, filter }).filter(([, value]) => value));
  let rows = new Map();

  async function refresh() {
    const found = [];
    let [bytes, more] = [0, false];
    for await (const arrived of documents(`${url}?${query}`, signal)) {
      for (const each of arrived) {
        if ((more = found.length >= MOST_TOPICS || bytes > MOST_TOPIC_BYTES)) break;
        found.push(decode(each.slice()));
        bytes += each.length;
      }
      if (more) break;
    }
    const topic = (message) => message.get("topic") ?? "";
    found.sort((one, other) => topic(one).localeCompare(topic(other), "en", { numeric: true }));
    const current = (message) => {
      const old = rows.get(topic(message));
      const inUse = old && (old.node.open || old.node.contains(document.activeElement));
      return inUse || old?.seq === message.get("seq") ? old : { seq: message.get("seq"), node: messageRow(message) };
    };
    rows = new Map(found.map((message) => [topic(message), current(message)]));
    arrange(list, Array.from(rows.values(), ({ node }) => node));
    setText(note, more ? `${count(found.length)} of more; narrow the topics` : counted(found.length, "topic"));
  }

  poll(signal, refresh, () => {}); // the tail shows the same refusal
  return el("section", { class: "panel" }, el("div", { class: "bar" }, el("h2", { class: "grow" }, "Latest of each topic"), note), list);
}

export function queue(view) {
  const [bus, name] = ["bus", "queue"].map((key) => view.query.get(key) ?? "");
  const selection = Object.fromEntries(INPUTS.map(([key]) => [key, view.query.get(key)]).filter(([, value]) => value));
  const fields = INPUTS.map(([key, label, placeholder]) => field(key, label, { placeholder: `e.g. ${placeholder}`, value: selection[key] ?? "" }));
  const [summary, error] = [el("span", { class: "faint grow" }), el("p", { class: "error", role: "alert" })];
  const extent = { first: 0, head: 0 };

  function onRefusal(refusal) {
    tail.pause();
    if (!blame(fields, refusal.message)) setText(error, refusal.message);
  }

  async function describe() {
    const info = (await getJson(`${address(bus, "info")}?${new URLSearchParams({ topics: false, queue: name })}`, view.signal)).queue;
    const own = Object.hasOwn(info, name) ? info[name] : null;
    Object.assign(extent, { first: own?.startseq ?? 0, head: own?.endseq ?? 0 });
    setText(summary, own ? `${counted(own.count, "message")} · ${size(own.size)}` : "It has no messages yet.");
  }

  const tail = new Tail(address(bus), name, selection, view.signal, { onRefusal, inUse: (item) => item.node?.open });
  const chart = fieldChart(view.query.get("chart"), (path) => view.remember("chart", path));
  persist(view.signal, () => describe().then(() => tail.start(extent.first, extent.head)), onRefusal);
  poll(view.signal, describe, onRefusal);

  const command = el("pre", { class: "command", id: "curl", hidden: true });
  async function copyAsCurl() {
    const numbers = tail.items.map(({ message }) => message.get("seq")).filter((seq) => seq !== undefined);
    const range = tail.windowed || !numbers.length ? {} : { seq: numbers[0], ...(tail.state === "paused" && { endseq: numbers.at(-1) }) };
    setText(command, curlLine(address(bus, "sub", name), { ...range, ...selection }));
    command.hidden = false;
    getSelection().selectAllChildren(command);
    // Only a page on HTTPS or localhost has navigator.clipboard.
    if (navigator.clipboard) await navigator.clipboard.writeText(command.textContent);
    else document.execCommand("copy");
  }

  const apply = () => view.go(Object.fromEntries(fields.map(({ name: key, input }) => [key, input.value.trim()])));
  return [
    el(
      "div",
      { class: "bar" },
      el("h1", {}, el("span", { class: "faint" }, `${bus} / `), name),
      summary,
      el("a", { href: `#/publish?${new URLSearchParams({ bus, queue: name })}` }, "Publish here"),
      el("button", { type: "button", onclick: copyAsCurl }, "Copy as curl"),
    ),
    command,
    el("form", { class: "panel padded selection", onsubmit: onSubmit(apply) }, fields.map(({ node }) => node), el("button", { class: "primary", id: "apply" }, "Apply")),
    error,
    el(
      "div",
      { class: "columns" },
      tailPanel(tail, extent, onRefusal, chart.update),
      el("div", { class: "stack" }, chart.node, topicsPanel(address(bus, "last", name), selection, view.signal)),
    ),
  ];
}
