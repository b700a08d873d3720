// The form that selects a queue's messages. Its examples come from the queue itself.

import { likelyField, numbersOf } from "./chart.js";
import { el, field, onSubmit, setText } from "./dom.js";
import { typedTime } from "./format.js";

const LABELS = { topics: "Topics", filter: "Filter", starttime: "From (UTC)", endtime: "To (UTC)", seq: "Jump to number" };
const BY_ARRIVAL = { starttime: "since", endtime: "until" };
const LONGEST_EXAMPLE = 40;

/** What the URL says, by the fields' names. */
export const chosenIn = (query) => Object.fromEntries(Object.keys(LABELS).map((name) => [name, query.get(name)]).filter(([, value]) => value));

/** Whether the queue's messages have no times of their own. `info` is from /info. */
const goesByArrival = (info) => info?.count > 0 && !info.starttime && !info.endtime;

/** As /sub's parameters. */
export const parametersFor = (chosen, info) =>
  Object.fromEntries(Object.entries(chosen).map(([name, value]) => [(goesByArrival(info) && BY_ARRIVAL[name]) || name, value]));

/** The server's error, as if it were about the form's field. */
export const inFormTerms = (text) => text.replace(/^since:/, "starttime:").replace(/^until:/, "endtime:");

function topicsExample(messages) {
  const topics = messages.map((each) => each.get("topic")).filter((topic) => topic && topic.length < LONGEST_EXAMPLE);
  const patterns = topics.map((topic) => topic.replace(/,|^[! ]| $/g, "?"));
  return patterns.length ? `e.g. ${patterns.slice(0, 2).join(", ")}` : "";
}

function filterExample(messages) {
  const path = likelyField(messages);
  const message = messages.find((each) => numbersOf(each).has(path)) ?? messages[0];
  if (path?.length < LONGEST_EXAMPLE) return `e.g. {${JSON.stringify(path)}: {"$gte": ${numbersOf(message).get(path)}}}`;
  return message ? `e.g. {"seq": {"$lt": ${message.get("seq")}}}` : "";
}

export function selectionForm(view, chosen) {
  const fields = Object.entries(LABELS).map(([name, label]) => field(name, label, { value: chosen[name] ?? "", inputmode: name === "seq" && "numeric" }));
  const named = Object.fromEntries(fields.map((each) => [each.name, each]));
  const apply = () => view.go(Object.fromEntries(fields.map(({ name, input }) => [name, input.value.trim()])));
  const suggest = (name, text) => named[name].input.placeholder || (named[name].input.placeholder = text);

  function fitToQueue(info) {
    if (!info?.count) return;
    const byArrival = goesByArrival(info);
    for (const [name, time] of Object.entries({ starttime: info.starttime ?? info.first_arrival, endtime: info.endtime ?? info.arrival })) {
      setText(named[name].node.firstChild, LABELS[name] + (byArrival ? ", by arrival" : ""));
      if (time) suggest(name, `e.g. ${typedTime(Date.parse(time) + (name === "endtime" ? 1000 : 0)).slice(0, 19)}`);
    }
    named.seq.input.placeholder = `${info.startseq} to ${info.endseq - 1}`;
  }

  /** `messages` are the latest of each topic. */
  function fitToTopics(messages) {
    suggest("topics", topicsExample(messages));
    suggest("filter", filterExample(messages));
  }

  const button = el("button", { class: "primary", id: "apply" }, "Apply");
  return { fields, fitToQueue, fitToTopics, node: el("form", { class: "panel padded selection", onsubmit: onSubmit(apply) }, fields.map(({ node }) => node), button) };
}
