// Every bus's queues: a panel for each bus, and one table of all.

import { address, fromEachBus, poll, serverNow } from "./api.js";
import { busPanel, healthMark, total } from "./buspanel.js";
import { sparkline } from "./chart.js";
import { arrange, el, setText } from "./dom.js";
import { age, count, counted, duration, rate, shellWord, size } from "./format.js";
import { health, HEALTHS, usualPace, withPause } from "./pace.js";
import { collator, QUEUE_COLUMN, sortedTable } from "./table.js";

const [QUEUE_SAMPLES, BUS_SAMPLES] = [30, 90];
const PANELS = 12; // at a time

// What has been seen so far, which outlasts a visit to another view.
let queues = new Map();
let busRates = new Map();

const COLUMNS = [
  QUEUE_COLUMN,
  { title: "Messages", style: "number", value: (queue) => queue.count, text: (queue) => count(queue.count) },
  { title: "Size", style: "number wide", value: (queue) => queue.size, text: (queue) => size(queue.size) },
  { title: "Readers", style: "number", value: (queue) => queue.readers, text: (queue) => count(queue.readers) },
  { title: "Usually every", style: "number wide", value: (queue) => queue.pace ?? -1, text: (queue) => (queue.pace ? duration(queue.pace) : "–") },
  {
    title: "Last message",
    style: "number",
    value: (queue) => queue.age,
    cell(node) {
      const [mark, text] = [healthMark("unknown"), el("span")];
      node.append(text, mark);
      return (queue) => {
        setText(text, age(queue.age));
        [mark.dataset.health, node.title] = [queue.health, HEALTHS[queue.health]];
      };
    },
  },
  {
    title: "Rate",
    style: "number wide",
    value: (queue) => queue.rate,
    cell(node) {
      const [chart, text] = [sparkline(), el("span", { class: "rate" })];
      node.append(chart.node, text);
      return (queue) => {
        chart.draw(queue.rates);
        setText(text, queue.rates.length ? rate(queue.rate) : "…");
      };
    },
  },
];

function sampled(bus, name, info) {
  const key = `${bus}/${name}`;
  const [before, at, arrival] = [queues.get(key), performance.now() / 1000, Date.parse(info.arrival)];
  const head = (info.skips ?? []).reduce((left, skip) => left - (skip.endseq + 1 - skip.seq), info.endseq);
  const rates = before ? [...before.rates, Math.max(0, head - before.head) / (at - before.at)].slice(-QUEUE_SAMPLES) : [];
  // After a while in another view or tab, the time since the arrival before is no pause.
  const pauses = before && at - before.at < 20 ? withPause(before.pauses, (arrival - before.arrival) / 1000) : (before?.pauses ?? []);
  const [seconds, pace] = [info.arrival ? (serverNow() - arrival) / 1000 : Infinity, usualPace(info, pauses)];
  const state = health(seconds, pace);
  const figures = { count: info.count, size: info.size, readers: info.readers, rate: rates.at(-1) ?? 0, age: seconds, pace };
  return { key, words: `${key} ${HEALTHS[state]}`, bus, name, at, arrival, pauses, rates, head, health: state, ...figures };
}

/** From each bus that has queues to those, in the order of their names. It also brings the rates up to date. */
function byBus(answers) {
  const buses = new Map();
  for (const [bus, { queue }] of answers) {
    const names = Object.keys(queue).filter((name) => name !== "ANNOUNCEMENT");
    if (names.length) buses.set(bus, names.sort(collator.compare).map((name) => sampled(bus, name, queue[name])));
  }
  queues = new Map([...buses.values()].flat().map((queue) => [queue.key, queue]));
  const ratesOf = (bus, own) => (busRates.has(bus) ? [...busRates.get(bus), total(own, "rate")].slice(-BUS_SAMPLES) : []);
  busRates = new Map(Array.from(buses, ([bus, own]) => [bus, ratesOf(bus, own)]));
  return buses;
}

function busPanels() {
  const list = el("div", { class: "buses" });
  const more = el("button", { type: "button", class: "quiet", hidden: true, onclick: () => show(latest, (limit += PANELS)) });
  let [panels, latest, limit] = [new Map(), new Map(), PANELS];
  function show(buses) {
    latest = buses;
    const hasSilent = (own) => own.some((queue) => queue.health === "silent");
    const first = [...buses].sort(([, one], [, other]) => hasSilent(other) - hasSilent(one) || other.length - one.length).slice(0, limit);
    panels = new Map(first.map(([bus]) => [bus, panels.get(bus) ?? busPanel(bus)]));
    arrange(list, Array.from(panels.values(), ({ node }) => node));
    for (const [bus, own] of first) panels.get(bus).show(own, busRates.get(bus));
    more.hidden = buses.size <= limit;
    setText(more, `Show more buses (${count(buses.size - first.length)} left)`);
  }
  return { nodes: [list, more], show };
}

export function overview(view) {
  const [table, panels] = [sortedTable(view, COLUMNS, { label: "queues", sort: "Queue" }), busPanels()];
  const [summary, error] = [el("span", { class: "faint grow" }), el("p", { class: "error", role: "alert" })];
  const empty = el(
    "section",
    { class: "panel padded", hidden: true },
    el("p", {}, "There are no queues here yet. The first message creates one:"),
    el("pre", { class: "command" }, `curl -d '{"mag": 5.1}' ${shellWord(address("demo", "pub", "quakes", "chile"))}`),
  );

  async function refresh() {
    const buses = byBus(await fromEachBus("info?topics=false", view.signal));
    const all = [...queues.values()];
    panels.show(buses);
    table.show(all);
    empty.hidden = all.length > 0;
    setText(error, "");
    const silent = all.filter((queue) => queue.health === "silent").length;
    const sums = [counted(all.length, "queue"), size(total(all, "size")), rate(total(all, "rate")), silent && `${count(silent)} silent`];
    setText(summary, all.length ? sums.filter(Boolean).join(" · ") : "");
  }

  poll(view.signal, refresh, (refusal) => setText(error, refusal.message));
  return [el("div", { class: "bar" }, el("h1", {}, "Queues"), summary), error, empty, ...panels.nodes, table.node];
}
