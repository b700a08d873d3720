// Small charts of rates, and a larger one of a numeric field.

import { arrange, el, setText, svg } from "./dom.js";
import { moment, rate } from "./format.js";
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

/** From zero up, with the newest rate at the right. */
export function rateChart(label) {
  const { node, draw } = plot({ class: "rates", role: "img", "aria-label": label });
  function show(rates) {
    draw([...rates.entries()], [0, rates.length - 1], [0, Math.max(...rates)]);
    if (rates.length) node.setAttribute("aria-label", `${label}, at most ${rate(Math.max(...rates))}`);
  }
  return { node, draw: show };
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

export function numbersOf(message) {
  if (!known.has(message)) {
    const found = new Map();
    for (const [key, value] of message) if (key !== "seq") numbers(value, key, found);
    known.set(message, found);
  }
  return known.get(message);
}

const NAMES_AN_ID = /(^|[._ -])(id|ids|uid|guid|uuid|pk|key|seq|sequence|serial|index|no|nr|number|code|timestamp|time|ts)$/i;

/** Whether its name says that it identifies a message, or its values count up one by one. */
function isAnId(path, messages) {
  const values = messages.map((each) => numbersOf(each).get(path)).filter((value) => value !== undefined);
  const countsUp = values.length > 2 && values.every((value, index) => value === values[0] + index);
  return countsUp || NAMES_AN_ID.test(path.replace(/([a-z])([A-Z])/g, "$1_$2"));
}

/** The first field that measures something. */
export const likelyField = (messages) => [...new Set(messages.flatMap((each) => [...numbersOf(each).keys()]))].find((path) => !isAnId(path, messages));

/** The messages' places along the axis, and how to name one. Messages that arrive together have one time, so they go by number. */
function placed(messages) {
  const times = messages.map(timeOf);
  const span = Math.max(...times) - Math.min(...times);
  const places = new Set(times.map((time) => Math.round((400 * (time - times[0])) / span)));
  if (span > 0 && places.size > Math.min(times.length / 2, 100)) return [times, (time, isLast) => moment(time) + (isLast ? " UTC" : "")];
  return [messages.map((each) => Number(each.get("seq"))), (seq) => `message ${seq}`];
}

export function fieldChart(chosen, onChoose) {
  const options = new Map();
  const choice = el("select", { "aria-label": "Field to chart" });
  const { node: picture, draw } = plot({ role: "img" });
  const labels = [0, 1, 2, 3].map(() => el("span"));
  const body = el("div", { class: "chart" }, el("div", { class: "y" }, labels.slice(0, 2)), picture, el("div", { class: "x" }, labels.slice(2)));
  const nothing = el("p", { class: "padded faint" });
  const none = el("option", { value: "" }, "Choose a field");
  let latest = [];

  function update(messages) {
    latest = messages;
    const paths = new Set([chosen, ...messages.slice(-MOST_FIELDS).flatMap((each) => [...numbersOf(each).keys()])].filter(Boolean));
    for (const path of paths) if (!options.has(path) && options.size < 10 * MOST_FIELDS) options.set(path, el("option", { value: path }, path));
    const path = chosen || likelyField(messages.slice(-MOST_FIELDS)) || "";
    arrange(choice, [...(path ? [] : [none]), ...options.values()]);
    if (choice.value !== path) choice.value = path;
    const charted = messages.filter((each) => numbersOf(each).has(path));
    [choice.hidden, body.hidden, nothing.hidden] = [!options.size, !charted.length, charted.length > 0];
    setText(nothing, options.size && !path ? "The numbers in these messages look like ids." : "These messages hold no numbers to chart.");
    if (!charted.length) return;
    const [places, name] = placed(charted);
    const points = charted.map((each, index) => [places[index], numbersOf(each).get(path)]).sort(([one], [other]) => one - other);
    const values = points.map(([, value]) => value);
    const [ends, range] = [[points[0][0], points.at(-1)[0]], [Math.min(...values), Math.max(...values)]];
    draw([points[0], ...points], ends, range);
    const texts = [...range.toReversed().map((value) => String(Number(value.toPrecision(5)))), name(ends[0], false), name(ends[1], true)];
    texts.forEach((text, index) => setText(labels[index], text));
    picture.setAttribute("aria-label", `${path}, from ${texts[1]} to ${texts[0]}`);
  }

  choice.addEventListener("change", () => {
    onChoose((chosen = choice.value));
    update(latest);
  });
  update([]);
  return { update, node: el("section", { class: "panel" }, el("div", { class: "bar" }, el("h2", { class: "grow" }, "Chart"), choice), body, nothing) };
}
