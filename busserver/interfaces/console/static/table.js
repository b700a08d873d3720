// A table that can be searched and sorted. It shows a page of its items, and updates their rows in place.

import { arrange, el, setText } from "./dom.js";
import { count } from "./format.js";

const PAGE = 100;
export const collator = new Intl.Collator("en", { numeric: true });

/**
 * A column has a `title`, a `value` to sort by, and `text` or `cell` to show. An item has a `key` and `words` to search.
 * The search and the order are kept in the view's URL, after `key` if the view has several tables.
 */
export function sortedTable(view, columns, { label, sort, key = "" }) {
  let items = [];
  let limit = PAGE;
  let rows = new Map();
  const search = el("input", { type: "search", placeholder: "Search", "aria-label": `Search ${label}`, value: view.query.get(`${key}search`) });
  const body = el("tbody");
  const more = el("button", { type: "button", class: "quiet", onclick: () => draw((limit += PAGE)) });
  const none = el("p", { class: "padded faint", hidden: true }, "Nothing matches the search.");
  const order = () => view.query.get(`${key}sort`) ?? sort;
  const heads = columns.map(({ title, style = "" }) => {
    const [first, second] = style.includes("number") ? [`-${title}`, title] : [title, `-${title}`];
    const onclick = () => draw(view.remember(`${key}sort`, order() === first ? second : first));
    return el("th", { class: style, scope: "col" }, el("button", { type: "button", onclick }, title));
  });

  function newRow(item) {
    const cells = columns.map((column) => {
      const node = el("td", { class: column.style });
      return [node, column.cell ? column.cell(node, item) : (latest) => setText(node, (column.text ?? column.value)(latest))];
    });
    return { node: el("tr", {}, cells.map(([node]) => node)), update: (latest) => cells.forEach(([, update]) => update?.(latest)) };
  }

  function draw() {
    const sign = order().startsWith("-") ? -1 : 1;
    const by = columns.find(({ title }) => title === order().replace(/^-/, "")) ?? columns[0];
    heads.forEach((head, index) => (head.ariaSort = columns[index] !== by ? null : sign > 0 ? "ascending" : "descending"));
    const words = search.value.toLowerCase().split(/\s+/);
    const found = items.filter((item) => words.every((word) => item.words.toLowerCase().includes(word)));
    const compare = (one, other) => (typeof one === "string" ? collator.compare(one, other) : (one > other) - (one < other));
    const shown = found.sort((one, other) => sign * compare(by.value(one), by.value(other))).slice(0, limit);
    rows = new Map(shown.map((item) => [item.key, rows.get(item.key) ?? newRow(item)]));
    for (const item of shown) rows.get(item.key).update(item);
    arrange(body, Array.from(rows.values(), (row) => row.node));
    [more.hidden, none.hidden] = [found.length <= limit, found.length > 0];
    setText(more, `Show more (${count(found.length - shown.length)} left)`);
  }

  search.addEventListener("input", () => draw(view.remember(`${key}search`, search.value)));
  const table = el("table", { "aria-label": label }, el("thead", {}, el("tr", {}, heads)), body);
  const heading = el("div", { class: "bar" }, el("h2", { class: "grow" }, label[0].toUpperCase() + label.slice(1)), search);
  const node = el("section", { class: "panel", hidden: true }, heading, table, none, more);
  const show = (latest) => {
    node.hidden = !latest.length;
    draw((items = latest));
  };
  return { node, show };
}

export const queueLink = (bus, queue) => `#/queue?${new URLSearchParams({ bus, queue })}`;

export const QUEUE_COLUMN = {
  title: "Queue",
  value: (item) => `${item.bus}/${item.name}`,
  cell: (node, { bus, name, instead = "–" }) =>
    node.append(el("span", { class: "faint" }, `${bus} / `), name ? el("a", { href: queueLink(bus, name) }, name) : instead),
};
