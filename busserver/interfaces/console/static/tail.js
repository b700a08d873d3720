// The messages on screen: a bounded stretch of a queue, which follows its head unless it is paused.
//
// It does one thing at a time: it follows, or it loads history. Each ends what went before, since two at once would
// repeat or skip rows.

import { asUser, persist } from "./api.js";
import { decode, splitDocuments } from "./bson.js";
import { Subscription } from "./busserver.js";

const HISTORY = 100;
const LIVE_ROWS = 200;
const MOST_ROWS = 2000;
const MOST_BYTES = 32 * 2 ** 20;
const HEARTBEAT_BYTES = 25; // of {"type": "HEARTBEAT"}. Every message and every other notice is longer.

const asObject = (value) => (value instanceof Map ? Object.fromEntries(value) : value);
const fieldsOf = (message) => ({ ...asObject(message), gap: asObject(message.get("gap")), witness: asObject(message.get("witness")) });
const AS_BSON = { type: "application/bson", splitter: splitDocuments, decode: (bytes) => fieldsOf(decode(bytes)) };

// A copy, so that a row does not hold on to the whole chunk that it came in.
const item = (bytes) => ({ message: decode(bytes.slice()), size: bytes.length });
const seqOf = ({ message }) => message.get("seq") ?? message.get("gap")?.get("endseq");

/** A subscription's messages and gaps, undecoded, in the groups in which they arrive. */
async function* groupsOf(subscription) {
  for await (const frames of subscription.frames()) {
    const group = frames.filter((frame) => frame.length > HEARTBEAT_BYTES);
    if (group.length) yield group;
  }
}

/** The last of these that fit. */
function bounded(items, rows) {
  let first = items.length;
  for (let bytes = 0; first > 0 && items.length - first < rows && bytes < MOST_BYTES; ) bytes += items[--first].size;
  return items.slice(first);
}

/** The number that lies `count` before `seq`, without counting what restores have skipped. */
function before(seq, count, skips) {
  let from = seq - count;
  for (const skip of skips.toReversed()) {
    if (skip.seq < seq && from <= skip.endseq) from -= Math.min(seq, skip.endseq + 1) - skip.seq;
  }
  return from;
}

export class Tail {
  items = [];
  state = "live"; // or "paused", or "ended"
  hasStarted = false; // until then it does not know where the queue's head is, and cannot resume
  version = 0; // rises with every change
  note = ""; // why there is less on screen than one may expect
  skips = []; // the queue's, from /info
  #next = null; // where to go on, unless `#position` says
  #position = null;
  #searchedFrom = null; // once it has started, `items` has all that is selected from this number on
  #work = null; // its AbortController
  #subscription = null;

  /**
   * `bus` is its URL. `selection` has the topics, filter, times and `seq`. `inUse(item)` keeps one from scrolling away.
   * `onReplaced()` must call `start` again.
   */
  constructor(bus, queue, selection, signal, { onRefusal, onReplaced, inUse }) {
    Object.assign(this, { bus, queue, selection, signal, onRefusal, onReplaced, inUse });
    this.windowed = ["starttime", "endtime", "since", "until", "seq"].some((name) => name in selection);
  }

  #subscribe(options) {
    // That a queue has no messages yet is said elsewhere.
    const onWarning = (text) => text.includes("does not exist") || this.#setNote(text.replace(/^queue '[^']*': /, "This queue: "));
    return new Subscription(this.bus, this.queue, { ...asUser(), ...this.selection, onWarning, ...options }, AS_BSON);
  }

  #setNote(text) {
    this.note = text;
    this.version++;
  }

  #enter(state) {
    this.#position ??= this.#subscription?.position; // it has one even before its first message
    this.#subscription = null;
    this.#work?.abort();
    this.state = state;
    this.version++;
  }

  /** Enter the state, and try `work(signal)` until it succeeds, is refused, or another state is entered. */
  #begin(state, work) {
    this.#enter(state);
    this.#work = new AbortController();
    const signal = AbortSignal.any([this.signal, this.#work.signal]);
    const onRefusal = (refusal) => (refusal.status === 409 ? this.#forgetStore() : this.onRefusal(refusal));
    return persist(signal, () => work(signal), onRefusal);
  }

  /** The store has gone back to an earlier state, so what is on screen is no longer in it. */
  #forgetStore() {
    this.#enter("live");
    [this.items, this.hasStarted, this.#position] = [[], false, null];
    this.#setNote("The store has been replaced or restored. These are its messages, and not those that were here before.");
    this.onReplaced();
  }

  /** How a subscription begins at this number. With a position, it also checks that the store is still the same. */
  #startingAt(seq) {
    return this.#position ? { position: { ...this.#position, id: String(seq - 1) } } : { seq };
  }

  pause() {
    if (this.state === "live") this.#enter("paused");
  }

  /** `head` and `first` are the queue's, from /info. */
  start(first, head) {
    this.hasStarted = true;
    this.#next = this.windowed ? this.selection.seq : head;
    if (this.windowed) return this.resume();
    this.#searchedFrom = head;
    this.#begin("live", async (signal) => {
      await this.#extend(first, 4, signal);
      if (!signal.aborted) this.resume();
    });
  }

  resume() {
    this.#begin("live", (signal) => this.#follow(signal));
  }

  async #follow(signal) {
    // A window is read a screenful at a time. Otherwise only what stays on screen is worth decoding.
    let room = this.windowed ? LIVE_ROWS : Infinity;
    const start = this.#position ? { position: this.#position, seq: null } : { seq: this.#next };
    const subscription = (this.#subscription = this.#subscribe({ signal, ...start }));
    for await (const arrived of groupsOf(subscription)) {
      if (signal.aborted) return;
      const added = (this.windowed ? arrived.slice(0, room) : arrived.slice(-LIVE_ROWS)).map(item);
      const kept = bounded([...this.items, ...added], this.windowed ? MOST_ROWS : LIVE_ROWS);
      const staying = new Set(kept);
      if (!this.windowed && this.items.some((each) => !staying.has(each) && this.inUse(each))) return this.pause();
      if (kept.length < this.items.length + arrived.length) this.#searchedFrom = seqOf(kept[0]);
      subscription.pass(fieldsOf(added.at(-1).message));
      [this.items, this.#position] = [kept, subscription.position];
      this.version++;
      if ((room -= added.length) <= 0) return this.pause();
    }
    if (signal.aborted) return;
    if (this.note.includes("stays open")) this.note = "";
    this.#enter("ended");
  }

  hasEarlier(first) {
    return this.hasStarted && !this.windowed && this.#searchedFrom > first;
  }

  earlier(first) {
    return this.#begin("paused", (signal) => this.#extend(first, 8, signal));
  }

  /** Add a page of history, looking further back each time that the selection matches too little. */
  async #extend(first, tries, signal) {
    const goal = this.items.length + HISTORY;
    for (let span = HISTORY; tries-- && this.hasEarlier(first) && this.items.length < goal; span *= 5) {
      const from = Math.max(first, before(this.#searchedFrom, span, this.skips));
      const range = { ...this.#startingAt(from), endseq: this.#searchedFrom - 1, keep: false };
      let found = [];
      let seen = 0;
      // It does not resume, because it decodes too little to know where; `persist` tries again.
      for await (const arrived of groupsOf(this.#subscribe({ ...range, signal, retryFor: 0 }))) {
        seen += arrived.length;
        found = bounded([...found, ...arrived.slice(-HISTORY).map(item)], HISTORY);
      }
      if (signal.aborted) return;
      this.#searchedFrom = seen > found.length ? seqOf(found[0]) : from;
      const all = [...found, ...this.items];
      this.items = bounded(all.toReversed(), MOST_ROWS).toReversed();
      if (this.items.length < all.length) {
        this.#next = seqOf(this.items.at(-1)) + 1;
        this.#position = this.#startingAt(this.#next).position;
      }
      this.version++;
    }
  }
}
