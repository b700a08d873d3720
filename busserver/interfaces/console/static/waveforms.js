// A queue of miniSEED: its traces, and its records' headers. The server decodes both.

import { getJson, persist, poll, queryOf, serverNow } from "./api.js";
import { el, setText } from "./dom.js";
import { age, count, counted, typedTime } from "./format.js";
import { downloadButton } from "./saving.js";
import { drawPicture, timeOfText } from "./traces.js";

const SPANS = { "1m": "1 min", "10m": "10 min", "1h": "1 h", "6h": "6 h", "1d": "1 day" };
const HEADERS_AT_ONCE = 250;
const PATIENCE_MS = 120000;
const LEAST_DRAG = 8; // pixels

// So that the panel is there at once when another window is chosen, and its button keeps the focus.
const knownToHaveRecords = new Set();

/** A function from a message's number to a promise of its header, or of null. What is asked for together is one request. */
export function headerSource(url, signal) {
  let waiting = new Map();
  async function fetchWaiting() {
    const all = [...waiting];
    waiting = new Map();
    while (all.length) {
      const some = all.splice(0, HEADERS_AT_ONCE);
      const answer = await persist(signal, () => getJson(`${url}/headers?seq=${some.map(([seq]) => seq)}`, signal), () => null);
      const headers = new Map(answer?.records?.map((header) => [header.seq, header]));
      for (const [seq, callers] of some) for (const resolve of callers) resolve(headers.get(seq) ?? null);
    }
  }
  return (seq) =>
    new Promise((resolve) => {
      if (!waiting.size) setTimeout(fetchWaiting);
      waiting.set(seq, [...(waiting.get(seq) ?? []), resolve]);
    });
}

/** Dragging across `area` gives `onChoose` the shares of its width at which that began and ended. */
function choosingByDrag(area, onChoose) {
  const band = el("div", { class: "choice", hidden: true });
  let from = null;
  const shares = (event) => {
    const { left, width } = area.getBoundingClientRect();
    return [from, event.clientX].map((x) => Math.max(0, Math.min(1, (x - left) / width))).sort((one, other) => one - other);
  };
  const end = () => ([from, band.hidden] = [null, true]);
  area.addEventListener("pointerdown", (event) => event.button === 0 && (from = event.clientX));
  area.addEventListener("pointermove", (event) => {
    if (from === null || (band.hidden && Math.abs(event.clientX - from) < LEAST_DRAG)) return;
    if (!event.buttons) return end();
    area.setPointerCapture(event.pointerId);
    const [left, right] = shares(event);
    Object.assign(band.style, { left: `${100 * left}%`, width: `${100 * (right - left)}%` });
    band.hidden = false;
  });
  area.addEventListener("pointerup", (event) => (band.hidden || onChoose(...shares(event)), end()));
  area.addEventListener("pointercancel", end);
  return band;
}

function remarks(picture) {
  const numbers = picture.damaged.slice(0, 5).map(({ seq }) => seq).join(", ") + (picture.damaged_count > 5 ? ", …" : "");
  const gaps = picture.traces.reduce((sum, trace) => sum + trace.gaps.length, 0);
  return [
    !picture.latest && "Only records whose messages have a starttime can be drawn, and there are none.",
    picture.latest && !picture.traces.some(({ samples }) => samples) && "There are no samples in this window.",
    gaps && `${counted(gaps, "gap")}, shaded.`,
    picture.damaged_count && `${counted(picture.damaged_count, "damaged record")}, outlined and left out: ${numbers}.`,
    picture.more_topics && `Only ${count(picture.traces.length)} channels are shown; narrow the topics.`,
  ];
}

/** `url` is the queue's /waveforms. The panel stays hidden, and asks for nothing, until `start` is called. */
export function waveformPanel(view, url, name, { topics, filter, starttime, endtime }) {
  const [status, note] = [el("span", { class: "faint grow" }), el("p", { class: "faint caption" })];
  const error = el("p", { class: "error", role: "alert" });
  const span = starttime ? null : Object.hasOwn(SPANS, view.query.get("span")) ? view.query.get("span") : "10m";
  let shown = null; // the window that is on screen

  const goTo = (start, end) => view.go({ starttime: typedTime(start), endtime: typedTime(Math.max(end, start + 1)), span: "", seq: "" });
  function choose(left, right) {
    const [start, end] = [shown.starttime, shown.endtime].map(timeOfText);
    goTo(start + left * (end - start), start + right * (end - start));
  }
  const rows = el("div");
  const area = el("div", { class: "traces" }, rows);
  area.append(choosingByDrag(area, (left, right) => shown && choose(left, right)));

  async function refresh() {
    const width = Math.max(100, Math.min(4000, Math.round(area.clientWidth)));
    const picture = await getJson(`${url}?${queryOf({ topics, filter, starttime, endtime, span, width })}`, view.signal, PATIENCE_MS);
    shown = { starttime: picture.starttime, endtime: picture.endtime };
    rows.replaceChildren(...drawPicture(picture, width));
    const [start, end] = [picture.starttime, picture.endtime].map((text) => typedTime(Date.parse(text)).slice(0, 19));
    const lateness = endtime || !picture.latest ? "" : ` · last sample ${age((serverNow() - Date.parse(picture.latest)) / 1000)}`;
    setText(status, `${start} to ${end.replace(start.slice(0, 11), "")} UTC${lateness}`);
    setText(note, [...remarks(picture), "Drag across a trace to choose a window."].filter(Boolean).join(" "));
    setText(error, "");
  }

  const button = (label, onclick, attributes) => el("button", { type: "button", onclick, ...attributes }, label);
  const latest = Object.entries(SPANS).map(([value, label]) =>
    button(label, () => view.go({ span: value, starttime: "", endtime: "" }), { id: `span-${value}`, "aria-pressed": String(value === span && !endtime) }),
  );
  const moves = [["Earlier", "←", -0.5, 0.5], ["Later", "→", 0.5, 1.5], ["Zoom in", "+", 0.25, 0.75], ["Zoom out", "−", -0.5, 1.5]].map(([label, sign, ...shares]) =>
    button(sign, () => shown && choose(...shares), { id: label.replace(" ", "-"), "aria-label": label, title: label }),
  );
  const file = () => ({
    url: `${url}/mseed?${queryOf({ topics, filter, starttime, endtime, span, ...shown })}`,
    name: `${name}${shown ? `_${shown.starttime.slice(0, 19).replaceAll(":", "")}` : ""}.mseed`,
  });
  const bar = el(
    "div",
    { class: "bar" },
    el("h2", {}, "Waveforms"),
    status,
    el("span", { class: "joined", role: "group", "aria-label": "Follow the latest" }, latest),
    el("span", { class: "joined" }, moves),
    downloadButton("Download miniSEED", file, view.signal, (text) => setText(error, text)),
  );
  const node = el("section", { class: "panel", id: "waveforms", hidden: true }, bar, el("div", { class: "padded" }, error, area, note));

  function start() {
    if (!node.hidden) return;
    node.hidden = false;
    knownToHaveRecords.add(url);
    setTimeout(() => poll(view.signal, refresh, (refusal) => setText(error, refusal.message))); // once it has its width
  }
  if (knownToHaveRecords.has(url)) start();
  return { node, start };
}
