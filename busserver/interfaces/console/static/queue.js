// One queue: its tail, its waveforms or a chart, and each topic's latest message.

import { account, address, getJson, persist, poll, queryOf } from "./api.js";
import { BusError } from "./busserver.js";
import { fieldChart } from "./chart.js";
import { blame, el, setText } from "./dom.js";
import { dropControls } from "./dropping.js";
import { counted, shellWord, size } from "./format.js";
import { isRecord } from "./message.js";
import { tailPanel, topicsPanel } from "./panels.js";
import { afterPosition, copy, downloadButton } from "./saving.js";
import { chosenIn, inFormTerms, parametersFor, selectionForm } from "./selection.js";
import { Tail } from "./tail.js";
import { headerSource, waveformPanel } from "./waveforms.js";

function curlLine(url, parameters) {
  const user = account.get()?.user;
  const credentials = user ? `-u ${shellWord(user)} ` : account.get() ? '-H "Authorization: Bearer $TOKEN" ' : "";
  const data = Object.entries(parameters).map(([name, value]) => ` --data-urlencode ${shellWord(`${name}=${value}`)}`);
  return `curl -NG ${credentials}${shellWord(url)}${data.join("")}`;
}

/** The button, and the place where the command is shown. */
function curlControls(url, tail) {
  const command = el("pre", { class: "command", id: "curl", hidden: true });
  async function onclick() {
    const numbers = tail.items.map(({ message }) => message.get("seq")).filter((seq) => seq !== undefined);
    const range = tail.windowed || !numbers.length ? {} : { seq: numbers[0], ...(tail.state === "paused" && { endseq: numbers.at(-1) }) };
    setText(command, curlLine(url, { ...range, ...tail.selection }));
    command.hidden = false;
    await copy(command.textContent);
  }
  return [el("button", { type: "button", onclick }, "Copy as curl"), command];
}

function checkNumber(text, head) {
  if (!/^\d+$/.test(text)) throw new BusError("seq: expected a message's number", 400);
  if (Number(text) > head) throw new BusError(`seq: the next message will be ${head}`, 400);
}

export function queue(view) {
  const [bus, name] = ["bus", "queue"].map((key) => view.query.get(key) ?? "");
  const chosen = chosenIn(view.query);
  const form = selectionForm(view, chosen);
  const [summary, error] = [el("span", { class: "faint grow" }), el("p", { class: "error", role: "alert" })];
  const extent = { first: 0, head: 0 };

  const complain = (text) => blame(form.fields, inFormTerms(text)) || setText(error, text);
  function onRefusal(refusal) {
    tail.pause();
    complain(refusal.message);
  }

  async function describe() {
    const { queue: found } = await getJson(`${address(bus, "info")}?${queryOf({ topics: false, queue: name })}`, view.signal);
    const info = Object.hasOwn(found, name) ? found[name] : null;
    Object.assign(extent, { first: info?.startseq ?? 0, head: info?.endseq ?? 0 });
    tail.skips = info?.skips ?? [];
    setText(summary, info ? `${counted(info.count, "message")} · ${size(info.size)}` : "It has no messages yet.");
    form.fitToQueue(info);
    return info;
  }

  async function begin() {
    const info = await describe();
    if (chosen.seq) checkNumber(chosen.seq, extent.head);
    tail.selection = parametersFor(chosen, info);
    tail.start(extent.first, extent.head);
  }

  const load = () => persist(view.signal, begin, onRefusal);
  const tail = new Tail(address(bus), name, chosen, view.signal, { onRefusal, onReplaced: load, inUse: (item) => item.node?.open });
  const chart = fieldChart(view.query.get("chart"), (path) => view.remember("chart", path));
  const waveforms = waveformPanel(view, address(bus, "waveforms", name), name, chosen);
  const headerOf = headerSource(address(bus, "waveforms", name), view.signal);
  load();
  poll(view.signal, describe, onRefusal);

  function lookForRecords(messages) {
    if (!messages.some(isRecord)) return;
    chart.node.hidden = true;
    waveforms.start();
  }
  const onDraw = (messages) => (lookForRecords(messages), chart.update(messages));
  const onFound = (messages) => (lookForRecords(messages), form.fitToTopics(messages));
  const wholeSelection = () => queryOf({ seq: extent.first, ...tail.selection, keep: false, heartbeat: 0, position: true });
  const file = () => ({ url: `${address(bus, "sub", name)}?${wholeSelection()}`, name: `${name}.jsonl`, prepare: afterPosition });
  const actions = downloadButton("Download selection", file, view.signal, complain);
  const [curlButton, command] = curlControls(address(bus, "sub", name), tail);

  return [
    el(
      "div",
      { class: "bar" },
      el("h1", {}, el("span", { class: "faint" }, `${bus} / `), name),
      summary,
      el("a", { href: `#/publish?${new URLSearchParams({ bus, queue: name })}` }, "Publish here"),
      curlButton,
      dropControls(bus, name, view.signal),
    ),
    command,
    form.node,
    error,
    waveforms.node,
    el(
      "div",
      { class: "columns" },
      tailPanel(tail, extent, { onDraw, headerOf, actions }),
      el("div", { class: "stack" }, chart.node, topicsPanel(address(bus, "last", name), chosen, view.signal, { onFound, headerOf })),
    ),
  ];
}
