// A bus's queues as a grid of cells. It is one stop for the Tab key, and the arrow keys move within it.

import { arrange, el, setText } from "./dom.js";
import { age, duration } from "./format.js";
import { HEALTHS } from "./pace.js";
import { queueLink } from "./table.js";

const MOST_WITH_NAMES = 30;
const [SMALLEST, LARGEST] = [7, 24]; // pixels, with the space around a cell
const SHARE_OF_THE_HEIGHT = 0.42;

export const described = (queue) =>
  `${queue.name}: ${HEALTHS[queue.health]}, last message ${age(queue.age)}${queue.pace ? `, usually every ${duration(queue.pace)}` : ""}`;

export function grid(bus) {
  const cells = el("div", { class: "grid", role: "group", "aria-label": `Queues of ${bus}; use the arrow keys` });
  const caption = el("p", { class: "caption faint" });
  const queueOf = new WeakMap();
  let [byName, stop] = [new Map(), null];

  function point({ target }) {
    if (!queueOf.has(target)) return;
    setText(caption, (target.ariaLabel = described(queueOf.get(target))));
  }

  function moveStop(cell) {
    if (stop) stop.tabIndex = -1;
    (stop = cell).tabIndex = 0;
  }

  function move(event) {
    const all = [...cells.children];
    const inARow = all.findIndex((cell) => cell.offsetTop > all[0].offsetTop);
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -inARow, ArrowDown: inARow, Home: -Infinity, End: Infinity }[event.key];
    if (step === undefined || event.altKey) return;
    event.preventDefault();
    const index = all.indexOf(stop) + (inARow < 0 && /Up|Down/.test(event.key) ? 0 : step);
    all[Math.max(0, Math.min(all.length - 1, index))].focus();
  }

  /** `queues` are in the order of their names, so that each keeps its place. */
  function show(queues) {
    const hasNames = queues.length <= MOST_WITH_NAMES;
    byName = new Map(queues.map(({ name }) => [name, byName.get(name) ?? el("a", { href: queueLink(bus, name), tabindex: -1, "aria-label": name })]));
    for (const queue of queues) {
      const cell = byName.get(queue.name);
      queueOf.set(cell, queue);
      if (cell.dataset.health !== queue.health) [cell.dataset.health, cell.ariaLabel] = [queue.health, `${queue.name}: ${HEALTHS[queue.health]}`];
      setText(cell, hasNames ? queue.name : "");
    }
    arrange(cells, [...byName.values()]);
    if (stop?.parentNode !== cells && queues.length) moveStop(cells.firstElementChild);
    const side = Math.sqrt((cells.clientWidth * innerHeight * SHARE_OF_THE_HEIGHT) / queues.length);
    cells.style.setProperty("--side", `${Math.max(SMALLEST, Math.min(LARGEST, Math.floor(side)))}px`);
    cells.classList.toggle("named", hasNames);
    caption.hidden = hasNames;
    if (!caption.textContent) setText(caption, "Point at a cell for its queue.");
  }

  cells.addEventListener("mouseover", point);
  cells.addEventListener("focusin", (event) => (point(event), moveStop(event.target)));
  cells.addEventListener("keydown", move);
  return { nodes: [cells, caption], show };
}
