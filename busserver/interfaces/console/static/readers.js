// Who reads, where they are, and how far behind.

import { fromEachBus, poll } from "./api.js";
import { el, setText } from "./dom.js";
import { count, counted } from "./format.js";
import { QUEUE_COLUMN, sortedTable } from "./table.js";

const INTERFACES = { sub: "/sub", socket: "Topic socket", nmos: "NMOS" };

const COLUMNS = [
  { title: "Reader", value: (row) => row.who },
  { title: "Interface", style: "wide", value: (row) => row.how },
  { title: "Address", style: "wide", value: (row) => row.address },
  QUEUE_COLUMN,
  { title: "Position", style: "number", value: (row) => row.seq ?? -1, text: (row) => (row.seq == null ? "–" : count(row.seq)) },
  {
    title: "Lag",
    style: "number",
    value: (row) => row.lag,
    cell: (node) => (row) => {
      setText(node, row.eof ? "ended" : count(row.lag));
      node.classList.toggle("behind", row.lag > 0);
    },
  },
];

function rowsOf(bus, id, reader) {
  const who = [reader.cid, reader.user].filter(Boolean).join(" · ") || "anonymous";
  const how = INTERFACES[reader.interface] ?? `HMB, ${reader.format}`;
  const queues = Object.entries(reader.queue);
  return (queues.length ? queues : [["", { lag: 0 }]]).map(([name, { seq, lag, eof }]) => {
    const words = `${who} ${how} ${reader.address} ${bus}/${name}`;
    return { key: `${id} ${bus}/${name}`, words, who, how, address: reader.address, bus, name, seq, lag, eof };
  });
}

export function readers(view) {
  const table = sortedTable(view, COLUMNS, { label: "readers", sort: "-Lag" });
  const [summary, error] = [el("span", { class: "faint grow" }), el("p", { class: "error", role: "alert" })];

  async function refresh() {
    const answers = await fromEachBus("status", view.signal);
    const each = answers.flatMap(([bus, status]) => Object.entries({ ...status.session, ...status.readers }).map((entry) => rowsOf(bus, ...entry)));
    table.show(each.flat());
    setText(error, "");
    setText(summary, `${counted(each.length, "session")} on this server, ${count(each.filter((rows) => rows.some((row) => row.lag)).length)} behind`);
  }

  poll(view.signal, refresh, (refusal) => setText(error, refusal.message));
  return [el("div", { class: "bar" }, el("h1", {}, "Readers"), summary, table.search), error, table.node];
}
