// Every bus's queues.

import { address, fromEachBus, poll, serverNow } from "./api.js";
import { sparkline } from "./chart.js";
import { el, setText } from "./dom.js";
import { age, count, counted, rate, shellWord, size } from "./format.js";
import { QUEUE_COLUMN, sortedTable } from "./table.js";

const SAMPLES = 30;
const QUIET_SECONDS = 300;

// The rates so far, which outlast a visit to another view.
let queues = new Map();

const COLUMNS = [
  QUEUE_COLUMN,
  { title: "Messages", style: "number", value: (queue) => queue.count, text: (queue) => count(queue.count) },
  { title: "Size", style: "number wide", value: (queue) => queue.size, text: (queue) => size(queue.size) },
  {
    title: "Last message",
    style: "number",
    value: (queue) => queue.age,
    cell: (node) => (queue) => {
      setText(node, age(queue.age));
      node.classList.toggle("behind", queue.age > QUIET_SECONDS);
    },
  },
  {
    title: "Rate",
    style: "number",
    value: (queue) => queue.rate,
    cell(node) {
      const [chart, text] = [sparkline(), el("span", { class: "rate" })];
      node.append(el("span", { class: "wide" }, chart.node), text);
      return (queue) => {
        chart.draw(queue.rates);
        setText(text, queue.rates.length ? rate(queue.rate) : "…");
      };
    },
  },
];

function sampled(bus, name, info) {
  const key = `${bus}/${name}`;
  const [before, at] = [queues.get(key), performance.now() / 1000];
  const rates = before ? [...before.rates, Math.max(0, info.endseq - before.head) / (at - before.at)].slice(-SAMPLES) : [];
  const seconds = info.arrival ? (serverNow() - Date.parse(info.arrival)) / 1000 : Infinity;
  return { key, words: key, bus, name, at, rates, rate: rates.at(-1) ?? 0, head: info.endseq, count: info.count, size: info.size, age: seconds };
}

export function overview(view) {
  const table = sortedTable(view, COLUMNS, { label: "queues", sort: "Queue" });
  const [summary, error] = [el("span", { class: "faint grow" }), el("p", { class: "error", role: "alert" })];
  const empty = el(
    "section",
    { class: "panel padded", hidden: true },
    el("p", {}, "There are no queues here yet. The first message creates one:"),
    el("pre", { class: "command" }, `curl -d '{"mag": 5.1}' ${shellWord(address("demo", "pub", "quakes", "chile"))}`),
  );

  async function refresh() {
    const answers = await fromEachBus("info?topics=false", view.signal);
    const all = answers.flatMap(([bus, { queue }]) => Object.entries(queue).map(([name, info]) => sampled(bus, name, info)));
    const shown = all.filter(({ name }) => name !== "ANNOUNCEMENT");
    const total = (name) => shown.reduce((sum, queue) => sum + queue[name], 0);
    queues = new Map(shown.map((queue) => [queue.key, queue]));
    table.show(shown);
    empty.hidden = shown.length > 0;
    setText(error, "");
    setText(summary, shown.length ? `${counted(shown.length, "queue")} · ${size(total("size"))} · ${rate(total("rate"))}` : "");
  }

  poll(view.signal, refresh, (refusal) => setText(error, refusal.message));
  return [el("div", { class: "bar" }, el("h1", {}, "Queues"), summary, table.search), error, empty, table.node];
}
