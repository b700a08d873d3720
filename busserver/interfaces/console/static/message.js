// One message as a row that opens into a tree. Large values are shown a part at a time.

import { hex, Special, toJson } from "./bson.js";
import { el, setText } from "./dom.js";
import { count, counted, moment, size } from "./format.js";
import { copyButton } from "./saving.js";

const PREVIEW = 160;
const CHILDREN = 100;
const CHARACTERS = 4000;
const BYTES = 512;

export const timeOf = (message) => Date.parse(message.get("starttime") ?? message.get("endtime") ?? message.get("_arrival"));

export const isRecord = (message) => message.get("type") === "MSEED";

const isBranch = (value) => value instanceof Map || Array.isArray(value);

function preview(value, room = PREVIEW) {
  if (value instanceof Uint8Array) return `${size(value.length)} · ${hex(value.subarray(0, 24), " ")}${value.length > 24 ? " …" : ""}`;
  if (value instanceof Special) return value.text;
  if (typeof value === "string") return JSON.stringify(value.slice(0, room));
  if (!isBranch(value)) return String(value);
  let text = "";
  for (const [key, inner] of value.entries()) {
    if (text.length >= room) break;
    text += `${text && ", "}${value instanceof Map ? `${key.slice(0, room)}: ` : ""}${preview(inner, room - text.length)}`;
  }
  return value instanceof Map ? `{${text}}` : `[${text}]`;
}

/** `part(from, to)` for the first `step` of `total`, and a button for each further step. */
function inParts(total, step, part, from = 0) {
  const to = Math.min(total, from + step);
  const onclick = () => more.replaceWith(...inParts(total, step, part, to));
  const more = el("button", { type: "button", class: "quiet", onclick }, `${count(total - to)} more`);
  return [...part(from, to), ...(to < total ? [more] : [])];
}

function dump(bytes, from, to) {
  const lines = [];
  for (let at = from; at < to; at += 16) {
    const line = bytes.subarray(at, at + 16);
    const text = String.fromCharCode(...line).replace(/[^ -~]/g, ".");
    lines.push(`${at.toString(16).padStart(6, "0")}  ${hex(line, " ").padEnd(47)}  ${text}`);
  }
  return [el("pre", {}, lines.join("\n"))];
}

function children(value, depth) {
  if (value instanceof Uint8Array) return inParts(value.length, BYTES, (from, to) => dump(value, from, to));
  const entries = [...value.entries()];
  return inParts(entries.length, CHILDREN, (from, to) => entries.slice(from, to).map(([key, inner]) => tree(key, inner, depth)));
}

function folding(attributes, summary, content) {
  const details = el("details", attributes, summary);
  const unfold = () => details.open && details.children.length === 1 && details.append(content());
  details.addEventListener("toggle", unfold);
  unfold();
  return details;
}

function tree(key, value, depth) {
  const label = `${key}: `;
  if (isBranch(value) || value instanceof Uint8Array) {
    const extent = value instanceof Map ? counted(value.size, "field") : counted(value.length, isBranch(value) ? "item" : "byte");
    const summary = el("summary", {}, label, el("span", { class: "faint" }, extent));
    return folding({ open: depth === 0 }, summary, () => el("div", {}, children(value, depth + 1)));
  }
  if (typeof value !== "string") return el("div", {}, label, el("span", { class: "literal" }, preview(value)));
  const text = inParts(value.length, CHARACTERS, (from, to) => [value.slice(from, to)]);
  return el("div", {}, label, el("span", { class: "string" }, '"', text, '"'));
}

const headerLine = (header) => `${header.id} · ${counted(header.samples, "sample")} at ${header.rate} Hz · ${header.encoding.replace(" integer compression", "")}`;

/** `headerOf(seq)` promises a miniSEED record's decoded header, or null. */
export function messageRow(message, headerOf) {
  const time = timeOf(message);
  const gist = el("span", { class: "preview" }, message.has("data") ? preview(message.get("data")) : message.get("type"));
  const summary = el(
    "summary",
    {},
    el("span", { class: "seq" }, String(message.get("seq"))),
    !Number.isNaN(time) && message.has("_arrival") && el("span", { class: "time", title: "UTC" }, moment(time)),
    el("span", { class: "topic", title: message.get("topic") }, message.get("topic") ?? ""),
    gist,
  );
  const decoded = el("div");
  if (isRecord(message)) {
    headerOf(message.get("seq")).then((header) => {
      if (!header) return;
      setText(gist, header.error ? `Damaged: ${header.error}` : headerLine(header));
      gist.classList.toggle("behind", "error" in header);
      decoded.append(tree("header", new Map(Object.entries(header).filter(([name]) => name !== "seq")), 0));
    });
  }
  const asJson = () => toJson(new Map([...message].filter(([name]) => name !== "_arrival")));
  const row = folding({ class: "message mono" }, summary, () =>
    el("div", { class: "tree" }, decoded, children(message, isRecord(message) ? 1 : 0), copyButton("Copy as JSON", asJson)),
  );
  row.addEventListener("toggle", () => row.open && row.scrollIntoView({ block: "nearest" }));
  return row;
}
