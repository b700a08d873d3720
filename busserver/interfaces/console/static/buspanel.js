// One bus in the overview: its totals, its rate, the queues that need a look, and the grid of all.

import { rateChart } from "./chart.js";
import { arrange, el, setText } from "./dom.js";
import { count, counted, duration, rate, size } from "./format.js";
import { described, grid } from "./grid.js";
import { HEALTHS } from "./pace.js";
import { queueLink } from "./table.js";

const MOST_NAMED = 8;
const MOST_IN_HALF_THE_WIDTH = 30;

export const total = (queues, name) => queues.reduce((sum, queue) => sum + queue[name], 0);

export const healthMark = (health) => el("span", { class: "mark", "data-health": health, "aria-hidden": "true" });

/** The silent ones by name. Those that have stopped last come first, since they are the news. */
function silentList(bus) {
  const [list, rest] = [el("span"), el("span", { class: "faint" })];
  const node = el("p", { class: "silent-list" }, list, rest);
  let links = new Map();
  function show(queues) {
    const silent = queues.filter(({ health }) => health === "silent").sort((one, other) => one.age - other.age || 0);
    const named = silent.slice(0, MOST_NAMED);
    const newLink = (name) => el("a", { href: queueLink(bus, name) }, healthMark("silent"), el("bdi", {}, name), el("span", { class: "faint" }));
    links = new Map(named.map(({ name }) => [name, links.get(name) ?? newLink(name)]));
    for (const queue of named) {
      links.get(queue.name).title = described(queue);
      setText(links.get(queue.name).lastChild, queue.age < Infinity ? duration(queue.age) : "empty");
    }
    arrange(list, [...links.values()]);
    setText(rest, silent.length > MOST_NAMED ? `and ${count(silent.length - MOST_NAMED)} more` : "");
    node.hidden = !silent.length || queues.length <= MOST_IN_HALF_THE_WIDTH;
  }
  return { node, show };
}

export function busPanel(bus) {
  const [totals, now] = [el("span", { class: "faint totals" }), el("strong", { class: "rate" })];
  const [chart, silent, cells] = [rateChart(`Messages a second on ${bus}`), silentList(bus), grid(bus)];
  const tallies = Object.keys(HEALTHS).map((health) => [health, el("span", {}, healthMark(health), el("span"))]);
  const legend = el("div", { class: "legend" }, tallies.map(([, each]) => each));
  const heading = el("div", { class: "bar" }, el("div", { class: "grow" }, el("h2", {}, bus), totals), chart.node, now);
  const node = el("section", { class: "panel bus", "aria-label": `Bus ${bus}` }, heading, el("div", { class: "padded" }, legend, silent.node, cells.nodes));

  /** `rates` are the whole bus's, oldest first. The panel must be on the page, since the cells are sized to fit. */
  function show(queues, rates) {
    node.classList.toggle("large", queues.length > MOST_IN_HALF_THE_WIDTH);
    const sums = [counted(queues.length, "queue"), counted(total(queues, "count"), "message"), size(total(queues, "size"))];
    setText(totals, sums.join(" · "));
    setText(now, rates.length ? rate(rates.at(-1)) : "…");
    chart.draw(rates);
    for (const [health, tally] of tallies) {
      const number = queues.filter((queue) => queue.health === health).length;
      setText(tally.lastChild, `${count(number)} ${HEALTHS[health]}`);
      tally.hidden = !number;
    }
    silent.show(queues);
    cells.show(queues);
  }
  return { node, show };
}
