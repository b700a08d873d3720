// A small chart of a rate, and a larger one of a numeric field.

import { arrange, el, setText, svg } from "./dom.js";
import { moment } from "./format.js";
import { timeOf } from "./message.js";

const MOST_FIELDS = 60;

function plot(attributes) {
  const line = svg("polyline");
  const node = svg("svg", { viewBox: "-1 -4 102 108", preserveAspectRatio: "none", ...attributes }, line);
  const scaled = (value, low, high) => (high > low ? (100 * (value - low)) / (high - low) : 0).toFixed(2);
  const draw = (points, [left, right], [low, high]) =>
    line.setAttribute("points", points.map(([x, y]) => `${scaled(x, left, right)},${100 - scaled(y, low, high)}`).join(" "));
  return { node, draw };
}

export function sparkline() {
  const { node, draw } = plot({ class: "spark", "aria-hidden": "true" });
  return { node, draw: (rates) => draw([...rates.entries()], [0, rates.length - 1], [0, Math.max(...rates)]) };
}

/** Each number in a value, by its dotted path. */
function numbers(value, path, found) {
  if (typeof value === "bigint" || Number.isFinite(value)) found.set(path, Number(value));
  else if (value instanceof Map || Array.isArray(value)) {
    for (const [key, inner] of value.entries()) {
      if (found.size >= 10 * MOST_FIELDS || key >= 8) break;
      numbers(inner, `${path}.${key}`, found);
    }
  }
  return found;
}

const known = new WeakMap();

function numbersOf(message) {
  if (!known.has(message)) {
    const found = new Map();
    for (const [key, value] of message) if (key !== "seq") numbers(value, key, found);
    known.set(message, found);
  }
  return known.get(message);
}

export function fieldChart(chosen, onChoose) {
  const options = new Map();
  const choice = el("select", { "aria-label": "Field to chart" });
  const { node: picture, draw } = plot({ role: "img" });
  const labels = [0, 1, 2, 3].map(() => el("span"));
  const body = el("div", { class: "chart" }, el("div", { class: "y" }, labels.slice(0, 2)), picture, el("div", { class: "x" }, labels.slice(2)));
  const nothing = el("p", { class: "padded faint" }, "These messages hold no numbers to chart.");
  let latest = [];

  function update(messages) {
    latest = messages;
    const paths = new Set([chosen, ...messages.slice(-MOST_FIELDS).flatMap((each) => [...numbersOf(each).keys()])].filter(Boolean));
    for (const path of paths) if (!options.has(path) && options.size < 10 * MOST_FIELDS) options.set(path, el("option", { value: path }, path));
    arrange(choice, [...options.values()]);
    const path = choice.value;
    const points = messages.filter((each) => numbersOf(each).has(path)).map((each) => [timeOf(each), numbersOf(each).get(path)]);
    points.sort(([one], [other]) => one - other);
    [choice.hidden, body.hidden, nothing.hidden] = [!options.size, !points.length, points.length > 0];
    if (!points.length) return;
    const values = points.map(([, value]) => value);
    const [times, range] = [[points[0][0], points.at(-1)[0]], [Math.min(...values), Math.max(...values)]];
    draw([points[0], ...points], times, range);
    const texts = [...range.toReversed().map((value) => String(Number(value.toPrecision(5)))), moment(times[0]), `${moment(times[1])} UTC`];
    texts.forEach((text, index) => setText(labels[index], text));
    picture.setAttribute("aria-label", `${path}, from ${texts[1]} to ${texts[0]}`);
  }

  choice.addEventListener("change", () => {
    onChoose(choice.value);
    update(latest);
  });
  update([]);
  return { update, node: el("section", { class: "panel" }, el("div", { class: "bar" }, el("h2", { class: "grow" }, "Chart"), choice), body, nothing) };
}
