// busserver's client for browsers and Node 18 or later. It has no dependency. docs/javascript.md is its manual.
//
//   import { publish, subscribe } from "http://localhost:8000/-/busserver.js";
//
//   const bus = "http://localhost:8000/demo";
//   await publish(bus, "quakes", { mag: 5.1 }, { topic: "chile" });
//   for await (const message of subscribe(bus, "quakes", { seq: 0 })) console.log(message.data);

const RETRY_FOR = 60; // seconds
const LONGEST_PUBLISH = 540; // the server remembers a key for ten minutes, so a later try could store it twice
const TIMEOUT = 30;
const HEARTBEAT = 5;
const PASSING = [0, 408, 429, 500, 502, 503, 504];

const CONNECTION_OPTIONS = ["token", "headers", "signal", "retryFor", "onConnection"];
const SELECTION = ["seq", "endseq", "topics", "filter", "starttime", "endtime", "since", "until", "last", "keep", "limit"];

/**
 * The server refused, or could not be reached. `status` is the HTTP status, or 0 without an answer. `code` is the
 * refusal's, or null if the server gave none.
 */
export class BusError extends Error {
  name = "BusError";

  constructor(text, status, code = null) {
    super(text);
    Object.assign(this, { status, code });
  }
}

// A server before 1.2 sends no codes, so there the status and the first words stand for one.
const isNoState = (error) => (error.code ? error.code === "no_state" : error.status === 404 && error.message.startsWith("the topic"));

/** Store a message, once, and return its number. `data` is any JSON value, or bytes. */
export async function publish(bus, queue, data, options = {}) {
  checkNames(options, ["topic", "type", "starttime", "endtime", "key"]);
  const { topic = "", type, starttime, endtime, key = newKey(), retryFor = RETRY_FOR } = options;
  const isBinary = data instanceof ArrayBuffer || ArrayBuffer.isView(data) || data instanceof Blob;
  const request = {
    method: "POST",
    headers: { "Content-Type": `application/${isBinary ? "octet-stream" : "json"}`, "Idempotency-Key": encodeURIComponent(key) },
    body: isBinary ? data : JSON.stringify(data ?? null),
  };
  const url = address(bus, ["pub", queue, topic], { type, starttime, endtime });
  return (await callForJson(url, request, { ...options, retryFor: Math.min(retryFor, LONGEST_PUBLISH) })).seq;
}

/** With `topic`, its latest message or null. Without, an object from each topic to its latest message. */
export async function last(bus, queue, options = {}) {
  checkNames(options, ["topic", "topics", "filter"]);
  const { topic = "", topics, filter } = options;
  try {
    return await callForJson(address(bus, ["last", queue, topic], { topics, filter }), {}, options);
  } catch (error) {
    if (isNoState(error)) return null;
    throw error;
  }
}

/** The messages of one queue, or of an array of them, each once and in order. It resumes after any failure. */
export function subscribe(bus, queues, options = {}) {
  return new Subscription(bus, queues, options, JSON_LINES);
}

/**
 * An async iterator of messages.
 *
 * `format` says how a response is read: its `type`, a `splitter()` that turns chunks into whole frames, and
 * `decode(frame)`, which must give an object with at least the message's envelope.
 */
export class Subscription {
  #url;
  #queues;
  #options;
  #format;
  #passed = null; // for each queue, the last number that was given out and where live messages begin
  #arrivals = ""; // `since` and `until`, as the server has fixed them
  #witness = null; // the latest message. If the store no longer has it, it has been replaced or restored.
  #left;
  #messages = this.#each();

  constructor(bus, queues, options, format) {
    checkNames(options, [...SELECTION, "topic", "position", "stopAtRestore", "onGap", "onWarning"]);
    this.#queues = [...new Set([queues].flat().map(String))];
    this.#url = (names, topic, parameters) => address(bus, ["sub", names, topic], { ...parameters, arrival: true });
    [this.#options, this.#format, this.#left] = [options, format, options.limit ?? Infinity];
    if (this.#queues.some((name) => name.includes(","))) throw new TypeError("a queue's name has no comma; give an array for several");
    if (!(this.#left >= 1)) throw new TypeError("limit: expected a number from 1 on");
    if (typeof (options.keep ?? true) !== "boolean") throw new TypeError("keep: expected true or false");
    if (options.position) this.#resumeAt(options.position);
  }

  /** Just after the latest message that was given; null until it is open. It is plain JSON, for the option of that name. */
  get position() {
    if (!this.#passed) return null;
    const parts = this.#passed.map(({ seq, live }) => (seq + 1 < live ? `${seq}~${live}` : seq));
    return { queues: this.#queues, id: parts.join(",") + this.#arrivals, witness: this.#witness };
  }

  #resumeAt({ queues, id, witness }) {
    if (String(queues) !== String(this.#queues)) throw new TypeError("position: it is from a subscription to other queues");
    const [, parts, arrivals] = id.match(/^([^@]*)(.*)$/);
    this.#passed = parts.split(",").map((part) => ({ seq: Number(part.split("~")[0]), live: Number(part.split("~")[1] ?? 0) }));
    [this.#arrivals, this.#witness] = [arrivals, witness];
  }

  [Symbol.asyncIterator]() {
    return this;
  }

  next() {
    return this.#messages.next();
  }

  return() {
    return this.#messages.return();
  }

  async *#each() {
    const { onGap = warnOfGap, stopAtRestore } = this.#options;
    for await (const frames of this.frames()) {
      for (const frame of frames) {
        this.#options.signal?.throwIfAborted();
        const message = this.#format.decode(frame);
        if (stopAtRestore && !isMessage(message) && message.restored) throw new BusError(describeGap(gapIn(message)), 409);
        this.pass(message);
        if (isMessage(message)) yield message;
        else if (message.type === "GAP") await onGap(gapIn(message));
      }
    }
  }

  /** Move the position over a message or a notice. Whoever uses `frames` calls this for the last of each queue. */
  pass(message) {
    if (!isMessage(message) && message.type !== "GAP") return;
    const { queue, seq, _arrival: arrival } = isMessage(message) ? message : { queue: message.gap.queue, seq: message.gap.endseq };
    this.#passed[this.#queues.indexOf(queue)].seq = seq;
    if (!isMessage(message)) return;
    this.#left--;
    if (!this.#witness || arrival >= this.#witness.arrival) this.#witness = { queue, seq, arrival };
  }

  /** The undecoded frames, in the groups in which they arrive, for a reader that decodes only some. */
  async *frames() {
    const { keep = true, retryFor = RETRY_FOR } = this.#options;
    let retries = new Retries(this.#options, retryFor);
    while (this.#left > 0) {
      try {
        for await (const frames of this.#connect()) {
          retries = new Retries(this.#options, keep ? Infinity : retryFor);
          if (frames.length) yield frames;
        }
        if (this.#hasEnd()) return;
        throw new BusError("the server ended the stream", 0);
      } catch (error) {
        await retries.after(error);
      }
    }
  }

  #hasEnd() {
    const { keep, endseq, endtime, until, limit } = this.#options;
    return keep === false || (endseq != null && endseq >= 0) || [endtime, until, limit].some((each) => each != null);
  }

  /** One response. Its first frame is the position, and its last may be an error. */
  async *#connect() {
    const { topic = "", onWarning = (text) => console.warn(`busserver: ${text}`) } = this.#options;
    const parameters = Object.fromEntries(SELECTION.map((name) => [name, this.#options[name]]));
    const own = { limit: this.#left < Infinity ? this.#left : null, heartbeat: HEARTBEAT, position: true, lastEventId: this.position?.id };
    const isFirst = !this.#passed;
    let isOpen = false;
    await this.#checkWitness(); // first, because a browser has only six connections to a host
    for await (const frames of this.#read(this.#url(this.#queues.join(","), topic, { ...parameters, ...own }))) {
      if (!isOpen) {
        const { id, warning, witness } = this.#format.decode(frames.shift());
        this.#resumeAt({ queues: this.#queues, id, witness: this.#witness ?? witness });
        if (isFirst && warning) onWarning(warning);
        isOpen = true;
        this.#options.onConnection?.(true);
      }
      const end = frames.length && frames.at(-1).length < 1000 ? this.#format.decode(frames.at(-1)) : {};
      const hasFailed = end.type === "ERROR" && !isMessage(end);
      yield hasFailed ? frames.slice(0, -1) : frames;
      if (hasFailed) throw new BusError(end.error, 422, end.code);
    }
  }

  async #checkWitness() {
    if (!this.#witness) return;
    const { queue, seq, arrival } = this.#witness;
    let isThere = false;
    for await (const frames of this.#read(this.#url(queue, "", { seq, endseq: seq, keep: false }))) {
      // After a gap notice it cannot be told.
      isThere ||= frames.map(this.#format.decode).some((each) => (isMessage(each) ? each._arrival === arrival : each.type === "GAP"));
    }
    if (isThere) return;
    throw new BusError(`queue '${queue}': message ${seq} is not the one that was there, so the store has been replaced or restored`, 409);
  }

  async *#read(url) {
    const watch = new Watch(this.#options.signal, 3 * HEARTBEAT);
    try {
      const response = await watch.during(() => call(url, { headers: { Accept: this.#format.type } }, this.#options, watch.signal));
      const [reader, split] = [response.body.getReader(), this.#format.splitter()];
      for (let chunk; !(chunk = await watch.during(() => reader.read())).done; ) {
        const frames = split(chunk.value);
        if (frames.length) yield frames;
      }
    } finally {
      watch.end();
    }
  }
}

// A notice has no number, and a message may have any type.
const isMessage = (message) => message.seq !== undefined;

const gapIn = ({ gap, restored }) => (restored ? { ...gap, restored } : gap);

function describeGap({ queue, seq, endseq, restored }) {
  if (restored) return `the store was restored from a backup, and what was published to ${queue} after that is lost`;
  return `messages ${seq} to ${endseq} of ${queue} are gone`;
}

const warnOfGap = (gap) => console.warn(`busserver: ${describeGap(gap)}`);

const JSON_LINES = {
  type: "application/x-ndjson",
  decode: (line) => JSON.parse(line),
  splitter() {
    const decoder = new TextDecoder();
    let rest = "";
    return (chunk) => {
      const lines = decoder.decode(chunk, { stream: true }).split("\n");
      lines[0] = rest ? rest + lines[0] : lines[0].trimStart(); // a heartbeat is a space
      rest = lines.pop();
      return lines;
    };
  },
};

// Work groups.

const GROUP_SETTINGS = ["seq", "topics", "filter", "attempts", "ordered", "dead"];

/**
 * This worker's share of a group's jobs, for `for await`. Each is acknowledged when the next is asked for, and its lease
 * is kept alive meanwhile. A loop that ends early gives its job back, unless `job.ack()` has been called.
 */
export function work(bus, queue, group, options = {}) {
  checkNames(options, [...GROUP_SETTINGS, "max", "lease", "keep", "limit", "onGap"]);
  if (!((options.limit ?? 1) >= 1)) throw new TypeError("limit: expected a number from 1 on");
  if (!((options.lease ?? 1) > 0)) throw new TypeError("lease: expected a number of seconds");
  return { [Symbol.asyncIterator]: () => new Working(bus, queue, group, options).jobs() };
}

/** One loop over a group's jobs. */
class Working {
  #url;
  #options;
  #lease;
  #held = new Map(); // from a job's number to its attempt

  constructor(bus, queue, group, options) {
    this.#url = (route, parameters = {}) => address(bus, [route, queue, group], parameters);
    [this.#options, this.#lease] = [{ ...options }, options.lease ?? 60];
  }

  async *jobs() {
    const { max = 1, keep = true, limit = Infinity } = this.#options;
    const keeper = setInterval(() => this.#extend().catch(() => {}), (this.#lease * 1000) / 3);
    let [left, create, untried, inHand, isRetrying] = [limit, true, [], null, false];
    try {
      const settings = GROUP_SETTINGS.filter((name) => this.#options[name] != null).map((name) => [name, this.#options[name]]);
      if (settings.length) await this.#send("groups", {}, Object.fromEntries(settings), this.#options, "PUT");
      while (left > 0) {
        // Only the first take may make the group, so one that has been deleted stays so.
        const most = isRetrying ? 1 : Math.min(max, left);
        untried = await this.#take({ max: most, wait: keep && !create ? 15 : 0, lease: this.#lease, create });
        if (!untried && !keep) return;
        if (keep) this.#options.retryFor = Infinity;
        create = false;
        // A job that kills its worker would take the rest of its batch to the dead queue. So a retry goes alone.
        isRetrying = untried?.[0]?._attempt > 1;
        if (isRetrying) await this.#giveBack(untried.splice(1));
        while (untried?.length) {
          const message = untried.shift();
          if (!this.#held.has(message.seq)) continue; // another worker has it by now
          left--;
          yield (inHand = this.#job(message));
          await inHand.ack();
        }
      }
    } finally {
      clearInterval(keeper);
      Object.assign(this.#options, { signal: null, retryFor: 0 });
      await inHand?.nack().catch(() => {});
      await this.#giveBack(untried ?? []);
    }
  }

  /** The jobs, or null if the group has none now. */
  async #take(parameters) {
    const { onGap = warnOfGap } = this.#options;
    const text = await callForText(this.#url("take", parameters), { method: "POST" }, this.#options);
    const lines = text.split("\n").filter(Boolean).map(JSON_LINES.decode);
    for (const each of lines) isMessage(each) ? this.#held.set(each.seq, each._attempt) : await onGap(gapIn(each));
    return lines.length ? lines.filter(isMessage) : null;
  }

  /** Only the first `ack` or `nack` of a job counts. */
  #job(message) {
    const { seq, _attempt: attempt } = message;
    let outcome = null;
    const settle = (tell) => (outcome ??= tell().finally(() => this.#held.delete(seq)));
    const options = () => ({ ...this.#options, ...(this.#options.signal?.aborted && { signal: null, retryFor: 0 }) });
    const ack = () => settle(() => this.#unlessStale("ack", {}, [seq], options()));
    const nack = (delay = 0) => settle(() => this.#unlessStale("nack", { delay }, [{ seq, attempt }], options()));
    return Object.defineProperties(message, { ack: { value: ack }, nack: { value: nack } });
  }

  /** It has one try, since another worker may then hold the same attempt. Failing that, their leases end. */
  async #giveBack(untried) {
    const leases = untried.filter(({ seq }) => this.#held.delete(seq)).map(({ seq, _attempt: attempt }) => ({ seq, attempt }));
    await this.#unlessStale("nack", { tried: false }, leases, { ...this.#options, retryFor: 0 }).catch(() => {});
  }

  async #extend() {
    const leases = [...this.#held].map(([seq, attempt]) => ({ seq, attempt }));
    const options = { ...this.#options, retryFor: this.#lease / 3 };
    for (const { seq, attempt } of await this.#unlessStale("extend", { lease: this.#lease }, leases, options)) {
      if (this.#held.get(seq) === attempt) this.#held.delete(seq);
    }
  }

  /** Returns the leases that are stale. One of them makes the server refuse all, as do too many, so halves follow. */
  async #unlessStale(route, parameters, leases, options) {
    try {
      if (leases.length) await this.#send(route, parameters, leases, options);
      return [];
    } catch (error) {
      if (error.status !== 409 && !(error.status === 413 && leases.length > 1)) throw error;
      if (leases.length === 1) return leases;
      const half = leases.length >> 1;
      const first = await this.#unlessStale(route, parameters, leases.slice(0, half), options);
      return [...first, ...(await this.#unlessStale(route, parameters, leases.slice(half), options))];
    }
  }

  async #send(route, parameters, body, options, method = "POST") {
    await callForText(this.#url(route, parameters), { method, body: JSON.stringify(body) }, options);
  }
}

// Requests.

function checkNames(options, known) {
  const unknown = Object.keys(options).find((name) => !known.includes(name) && !CONNECTION_OPTIONS.includes(name));
  if (unknown) throw new TypeError(`unknown option "${unknown}"`);
}

const newKey = () => [Date.now(), Math.random(), Math.random()].map((each) => each.toString(36)).join("-");

function address(bus, segments, parameters) {
  if (segments.some((each) => each === "." || each === "..")) throw new TypeError("a URL cannot hold the names . and ..");
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) if (value != null) query.set(name, asParameter(name, value));
  return `${String(bus).replace(/\/+$/, "")}/${segments.map(encodeURIComponent).join("/")}?${query}`;
}

function asParameter(name, value) {
  if (value instanceof Date) return value.toISOString();
  if (name === "filter" && typeof value !== "string") return JSON.stringify(value);
  if (Array.isArray(value) && value.some((each) => each.includes(","))) throw new TypeError(`${name}: write ? for a comma`);
  return String(value);
}

/** Ends a request when its caller aborts it, or when the server is silent while it is being waited for. */
class Watch {
  #controller = new AbortController();
  signal = this.#controller.signal;
  end = () => {
    this.outer?.removeEventListener("abort", this.end);
    this.#controller.abort();
  };

  constructor(outer, seconds) {
    outer?.throwIfAborted();
    Object.assign(this, { outer, seconds });
    outer?.addEventListener("abort", this.end);
  }

  async during(work) {
    const timer = setTimeout(this.end, this.seconds * 1000);
    try {
      return await work();
    } catch (error) {
      this.outer?.throwIfAborted();
      if (error instanceof BusError) throw error;
      if (this.signal.aborted) throw new BusError("the server has gone silent", 0);
      // A browser does not tell a page whether it was the network, or that the server does not allow its origin.
      throw new BusError(`cannot reach the server (${error.cause?.message ?? error.message}); a page of another origin needs --cors-origin`, 0);
    } finally {
      clearTimeout(timer);
    }
  }
}

async function call(url, request, { token, headers }, signal) {
  const credentials = { ...headers, ...(token && { Authorization: `Bearer ${token}` }) };
  // With credentials of our own, a 401 must not bring up the browser's dialog.
  const own = { credentials: token || headers ? "omit" : "same-origin", cache: "no-store", signal };
  const response = await fetch(url, { ...request, ...own, headers: { ...credentials, ...request.headers } });
  if (response.ok) return response;
  throw await refusalOf(response);
}

/** The error for a response that is not ok, which may be a proxy's page. */
export async function refusalOf(response) {
  const { status, headers } = response;
  const text = headers.get("Content-Type")?.startsWith("text/plain") ? (await response.text()).trim() : `the server answered ${status}`;
  const error = new BusError(text, status, headers.get("Busserver-Error"));
  return Object.assign(error, { retryAfter: Number(headers.get("Retry-After")) || 0 });
}

const callForJson = async (url, request, options) => JSON.parse(await callForText(url, request, options));

async function callForText(url, request, options) {
  for (const retries = new Retries(options, options.retryFor ?? RETRY_FOR); ; ) {
    const watch = new Watch(options.signal, TIMEOUT);
    try {
      const text = await watch.during(async () => (await call(url, request, options, watch.signal)).text());
      options.onConnection?.(true);
      return text;
    } catch (error) {
      await retries.after(error);
    } finally {
      watch.end();
    }
  }
}

/** Pauses that grow, with jitter so that a server's clients do not all return at once. */
class Retries {
  #pause = 0.1;
  #deadline = null;

  constructor({ signal, onConnection }, patience) {
    Object.assign(this, { signal, onConnection, patience });
  }

  /** Pause before another try, or throw if none can help. */
  async after(error) {
    this.#deadline ??= Date.now() + this.patience * 1000;
    if (!(error instanceof BusError) || !PASSING.includes(error.status) || Date.now() >= this.#deadline) throw error;
    this.onConnection?.(false, error);
    const seconds = Math.min(error.retryAfter ?? 0, 60) + this.#pause * (0.5 + Math.random());
    this.#pause = Math.min(this.#pause * 2, 3);
    const watch = new Watch(this.signal, seconds);
    await watch.during(() => new Promise((resolve) => watch.signal.addEventListener("abort", resolve)));
    this.signal?.throwIfAborted();
  }
}
