// Drawing what /waveforms gives: a row for each channel, on one time axis.

import { el, svg } from "./dom.js";
import { count, duration } from "./format.js";

const HEIGHT = 100; // of a trace, in its own units
const MINUTE = 60000;
const TICK_STEPS = [1, 10, 100, 500, 1000, 2000, 5000, 10000, 30000, ...[1, 2, 5, 10, 30, 60, 120, 180, 360, 720, 1440].map((each) => each * MINUTE)];
const PIXELS_FOR_A_TICK = 85;

/** With the microseconds, which `Date.parse` drops. */
export const timeOfText = (text) => Date.parse(text) + Number(text.slice(23, 26)) / 1000;

/** One stroke for each stretch between gaps, down and up each column. */
function outline({ low, high }, gaps, [bottom, top]) {
  const y = (value) => (top > bottom ? HEIGHT - 4 - ((HEIGHT - 8) * (value - bottom)) / (top - bottom) : HEIGHT / 2).toFixed(1);
  const parts = [];
  let [before, nextGap] = [null, 0];
  low.forEach((lowest, column) => {
    if (lowest === null || high[column] === null) return;
    let isCut = before === null;
    for (; nextGap < gaps.length && gaps[nextGap][1] < column + 1; nextGap++) isCut = true;
    const [first, second] = before !== null && before > (lowest + high[column]) / 2 ? [high[column], lowest] : [lowest, high[column]];
    parts.push(`${isCut ? "M" : "L"}${column + 0.5},${y(first)}V${y(second)}`);
    before = second;
  });
  return parts.join("");
}

const band = (style, [left, right], title) =>
  svg("rect", { class: style, x: left, width: Math.max(right - left, 2), y: 0, height: HEIGHT }, svg("title", {}, title));

const amount = (value) => (Math.abs(value) >= 1000 ? count(Math.round(value)) : String(Number(value.toPrecision(3))));

/** `00_BHZ_D` as `00.BHZ`. */
const channelOf = (topic) => topic.replace(/^([^_]*)_(.+)_D$/, (_, location, channel) => (location ? `${location}.${channel}` : channel));

function traceRow(trace, damaged, ticks, columnOf) {
  const values = [...trace.low, ...trace.high].filter((value) => value !== null);
  const range = [Math.min(...values), Math.max(...values)];
  const columns = (start, end) => [start, end].map((text) => columnOf(timeOfText(text)));
  const gaps = trace.gaps.map(([start, end]) => [...columns(start, end), (timeOfText(end) - timeOfText(start)) / 1000]);
  const extent = values.length ? `${amount(range[0])} to ${amount(range[1])}` : "no samples";
  const label = `${channelOf(trace.topic)}: ${extent}, ${gaps.length} gap${gaps.length === 1 ? "" : "s"}`;
  return el(
    "div",
    { class: "trace" },
    el("div", { class: "channel" }, el("strong", {}, channelOf(trace.topic)), el("span", { class: "faint" }, trace.rate ? `${amount(trace.rate)} Hz · ${extent}` : extent)),
    svg(
      "svg",
      { viewBox: `0 0 ${trace.low.length} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": label },
      svg("path", { class: "ticks", d: ticks.map((time) => `M${columnOf(time)},0V${HEIGHT}`).join("") }),
      gaps.map((gap) => band("gap", gap, `A gap of ${duration(gap[2])}`)),
      damaged.map((each) => band("damaged", columns(each.starttime, each.endtime), `Message ${each.seq} is damaged: ${each.error}`)),
      svg("path", { class: "line", d: outline(trace, gaps, range) }),
    ),
  );
}

/** Round times in the window, as many as have room for a label, and their distance. */
function ticksIn(start, end, pixels) {
  const least = ((end - start) * PIXELS_FOR_A_TICK) / pixels;
  const step = TICK_STEPS.find((each) => each >= least) ?? Math.ceil(least / TICK_STEPS.at(-1)) * TICK_STEPS.at(-1);
  const first = Math.ceil(start / step) * step;
  return [Array.from({ length: Math.floor((end - first) / step) + 1 }, (_, index) => first + index * step), step];
}

function tickLabel(time, step) {
  const text = new Date(time).toISOString();
  return time % TICK_STEPS.at(-1) === 0 ? text.slice(0, 10) : step < 1000 ? text.slice(14, 23) : text.slice(11, step < MINUTE ? 19 : 16);
}

/** The rows and their axis. `width` is what the picture was asked for with. */
export function drawPicture(picture, width) {
  const [start, end] = [picture.starttime, picture.endtime].map(timeOfText);
  const columnOf = (time) => (width * (time - start)) / (end - start);
  const [ticks, step] = ticksIn(start, end, width);
  const labels = ticks.filter((time) => columnOf(time) > 30 && columnOf(time) < width - 30).map((time) => {
    const label = el("span", {}, tickLabel(time, step));
    label.style.left = `${(100 * columnOf(time)) / width}%`;
    return label;
  });
  const rows = picture.traces.map((trace) => traceRow(trace, picture.damaged.filter(({ topic }) => topic === trace.topic), ticks, columnOf));
  return [...rows, el("div", { class: "axis faint" }, labels)];
}
