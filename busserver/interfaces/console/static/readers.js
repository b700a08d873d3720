// Who reads, where they are, and how far behind: this server's connections, and the work groups.

import { fromEachBus, poll } from "./api.js";
import { el, setText } from "./dom.js";
import { count, counted } from "./format.js";
import { QUEUE_COLUMN, sortedTable } from "./table.js";

const INTERFACES = { sub: "/sub", socket: "Topic socket", nmos: "NMOS", seedlink: "SeedLink" };
const MOST_ROWS_EACH = 5; // a reader of more queues has one row for all

/** A column of counts, in which any above zero is marked. */
const alarming = (title, name, style = "number") => ({
  title,
  style,
  value: (row) => row[name],
  cell: (node) => (row) => {
    setText(node, row.eof ? "ended" : count(row[name]));
    node.classList.toggle("behind", row[name] > 0);
  },
});
const plain = (title, name, style) => ({ title, style, value: (row) => row[name] ?? -1, text: (row) => (row[name] == null ? "–" : count(row[name])) });

const READER_COLUMNS = [
  { title: "Reader", value: (row) => row.who },
  { title: "Interface", value: (row) => row.how },
  { title: "Address", style: "wide", value: (row) => row.address },
  QUEUE_COLUMN,
  plain("Position", "seq", "number wide"),
  alarming("Lag", "lag"),
];

const GROUP_COLUMNS = [
  { title: "Group", value: (row) => row.group, text: (row) => (row.problem ? `${row.group} (${row.problem})` : row.group) },
  QUEUE_COLUMN,
  plain("Position", "position", "number wide"),
  plain("Out", "leases", "number"),
  plain("Done", "done", "number wide"),
  alarming("Dead", "dead"),
  alarming("Lost", "lost", "number wide"),
  alarming("Lag", "lag"),
];

/** A session without a queue only publishes, as a DataLink feeder does. A waiting worker shows in its group. */
const reads = (reader) => Object.keys(reader.queue).length > 0 || ["nmos", "seedlink"].includes(reader.interface);

function rowsOf(bus, id, reader) {
  const who = [reader.cid, reader.user].filter(Boolean).join(" · ") || "anonymous";
  const how = INTERFACES[reader.interface] ?? `HMB, ${reader.format}`;
  const row = (name, names, fields) => {
    const words = `${who} ${how} ${reader.address} ${bus}/${names}`;
    return { key: `${id} ${bus}/${name} ${fields.instead}`, words, who, how, address: reader.address, bus, name, ...fields };
  };
  const queues = Object.entries(reader.queue);
  if (queues.length && queues.length <= MOST_ROWS_EACH) return queues.map(([name, { seq, lag, eof }]) => row(name, name, { seq, lag, eof }));
  const lag = queues.reduce((sum, [, each]) => sum + each.lag, 0);
  return [row("", Object.keys(reader.queue).join(" "), { lag, instead: queues.length ? counted(queues.length, "queue") : "–" })];
}

const groupRow = (bus, group) => {
  const key = `${bus}/${group.queue}/${group.group}`;
  return { ...group, key, words: key, bus, name: group.queue };
};

export function readers(view) {
  const connections = sortedTable(view, READER_COLUMNS, { label: "readers", sort: "-Lag" });
  const groups = sortedTable(view, GROUP_COLUMNS, { label: "work groups", sort: "-Lag", key: "group" });
  const [summary, error] = [el("span", { class: "faint grow" }), el("p", { class: "error", role: "alert" })];

  async function refresh() {
    const [statuses, lists] = await Promise.all(["status", "groups"].map((route) => fromEachBus(route, view.signal)));
    const each = statuses.flatMap(([bus, status]) =>
      Object.entries({ ...status.session, ...status.readers }).filter(([, reader]) => reads(reader)).map((entry) => rowsOf(bus, ...entry)),
    );
    const allGroups = lists.flatMap(([bus, list]) => list.groups.map((group) => groupRow(bus, group)));
    connections.show(each.flat());
    groups.show(allGroups);
    setText(error, "");
    const behind = each.filter((rows) => rows.some((row) => row.lag)).length;
    setText(summary, `${count(each.length)} on this server, ${count(behind)} behind · ${counted(allGroups.length, "work group")}`);
  }

  poll(view.signal, refresh, (refusal) => setText(error, refusal.message));
  return [el("div", { class: "bar" }, el("h1", {}, "Readers"), summary), error, groups.node, connections.node];
}
