// The two lists of a queue's view: its tail, and each topic's latest message.

import { documents, poll, queryOf } from "./api.js";
import { decode } from "./bson.js";
import { arrange, el, setText } from "./dom.js";
import { count, counted } from "./format.js";
import { messageRow } from "./message.js";

const DRAW_MS = 200;
const MOST_TOPICS = 200;
const MOST_TOPIC_BYTES = 8 * 2 ** 20;

function row({ message }, headerOf) {
  const gap = !message.has("seq") && message.get("gap");
  if (!gap) return messageRow(message, headerOf);
  const restored = "The store was restored from a backup. What was published after that is lost.";
  return el("p", { class: "behind" }, message.get("restored") ? restored : `Messages ${gap.get("seq")} to ${gap.get("endseq")} are gone.`);
}

export function tailPanel(tail, extent, { onDraw, headerOf, actions }) {
  const list = el("div");
  const status = el("span", { class: "faint grow", role: "status" });
  const nothing = el("p", { class: "faint" }, "No messages.");
  const note = el("p", { class: "behind note", id: "note", role: "status" });
  const toggle = el("button", { type: "button", onclick: () => draw(tail.state === "live" ? tail.pause() : tail.resume()) });
  const earlier = el("button", { type: "button", class: "quiet", onclick: loadEarlier }, "Show earlier messages");
  const scroller = el("div", { class: "rows", id: "tail" }, earlier, list, nothing);
  let drawn = -1;
  let wasHeld = false; // it was following when a row was opened, and goes on once that is closed

  async function loadEarlier() {
    const fromBottom = scroller.scrollHeight - scroller.scrollTop;
    await tail.earlier(extent.first);
    draw();
    if (tail.state === "paused") scroller.scrollTop = scroller.scrollHeight - fromBottom;
  }

  function draw() {
    if (drawn === tail.version) return;
    drawn = tail.version;
    const atBottom = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 40;
    [earlier.hidden, nothing.hidden] = [!tail.hasEarlier(extent.first), tail.items.length > 0];
    [actions.hidden, toggle.hidden] = [!tail.hasStarted, !tail.hasStarted || tail.state === "ended"];
    setText(note, tail.note);
    arrange(list, tail.items.map((item) => (item.node ??= row(item, headerOf))));
    setText(toggle, tail.state === "live" ? "Pause" : tail.windowed ? "Continue" : "Resume");
    setText(status, { live: "Live", paused: "Paused", ended: "End of the window" }[tail.state]);
    const follows = tail.state === "live" && !tail.windowed && !list.querySelector(":scope > [open]");
    if (follows && (atBottom || wasHeld)) scroller.scrollTop = scroller.scrollHeight;
    wasHeld = !follows && tail.state === "live" && (wasHeld || atBottom);
    onDraw(tail.items.map(({ message }) => message).filter((message) => message.has("seq")));
  }

  const timer = setInterval(() => document.hidden || draw(), DRAW_MS);
  tail.signal.addEventListener("abort", () => clearInterval(timer));
  draw();
  return el("section", { class: "panel" }, el("div", { class: "bar" }, el("h2", {}, "Messages"), status, toggle, actions), note, scroller);
}

export function topicsPanel(url, { topics, filter }, signal, { onFound, headerOf }) {
  const [list, note] = [el("div", { class: "rows short", id: "latest" }), el("span", { class: "faint" })];
  const query = queryOf({ topics, filter });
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
      return inUse || old?.seq === message.get("seq") ? old : { seq: message.get("seq"), node: messageRow(message, headerOf) };
    };
    rows = new Map(found.map((message) => [topic(message), current(message)]));
    arrange(list, Array.from(rows.values(), ({ node }) => node));
    onFound(found);
    setText(note, more ? `${count(found.length)} of more; narrow the topics` : counted(found.length, "topic"));
  }

  poll(signal, refresh, () => {}); // the tail shows the same refusal
  return el("section", { class: "panel" }, el("div", { class: "bar" }, el("h2", { class: "grow" }, "Latest of each topic"), note), list);
}
