// Requests to the server, as the user who has signed in.

import { splitDocuments } from "./bson.js";
import { BusError, refusalOf } from "./busserver.js";

const BASE = new URL(".", location.href);
const KEY = `busserver ${BASE.pathname}`;
const SILENCE_MS = 15000;

/** "connection" with true or false, and "unauthenticated". */
export const events = new EventTarget();
const tell = (name, detail) => events.dispatchEvent(new CustomEvent(name, { detail }));

/** Whether it is the server's answer, where trying again would not help. */
const isRefusal = (error) => error instanceof BusError && error.status >= 400 && (error.status < 500 || error.status === 501);

export const account = {
  get: () => JSON.parse(sessionStorage.getItem(KEY)),
  set: (value) => sessionStorage.setItem(KEY, JSON.stringify(value)),
};

export const address = (...segments) => BASE + segments.map(encodeURIComponent).join("/");

/** The options with which busserver.js acts for the user, and reports on the connection. */
export const asUser = () => ({
  headers: account.get() ? { Authorization: account.get().header } : {},
  onConnection: (isUp) => tell("connection", isUp),
});

let skew = 0;
/** The server's clock, to within a second or two. */
export const serverNow = () => Date.now() + skew;

export async function request(url, { headers = {}, as = account.get(), ...options } = {}) {
  // Without "omit", the browser would answer a 401 with a dialog of its own.
  const all = { credentials: "omit", cache: "no-store", headers: { ...headers, ...(as && { Authorization: as.header }) } };
  const response = await fetch(url, { ...options, ...all });
  if (!response.ok) throw await refusalOf(response);
  const difference = Date.parse(response.headers.get("Date")) - Date.now();
  skew = Math.abs(difference) > 2000 ? difference : 0;
  tell("connection", true);
  return response;
}

export async function getJson(url, signal, patience = SILENCE_MS) {
  return (await request(url, { signal: AbortSignal.any([signal, AbortSignal.timeout(patience)]) })).json();
}

/** The BSON documents of a response, undecoded, in the groups in which they arrive. It fails after a long silence. */
export async function* documents(url, signal) {
  const own = new AbortController();
  let timer;
  const expectMore = () => {
    clearTimeout(timer);
    timer = setTimeout(() => own.abort(new Error("the server has gone silent")), SILENCE_MS);
  };
  try {
    expectMore();
    const response = await request(url, { headers: { Accept: "application/bson" }, signal: AbortSignal.any([signal, own.signal]) });
    const reader = response.body.getReader();
    const split = splitDocuments();
    for (let chunk; !(chunk = await reader.read()).done; expectMore()) yield split(chunk.value);
  } finally {
    clearTimeout(timer);
    own.abort();
  }
}

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Run `work` until it returns, trying again while the server is away. A refusal goes to `onRefusal`. */
export async function persist(signal, work, onRefusal) {
  for (let pause = 500; !signal.aborted; pause = Math.min(pause * 1.5, 3000)) {
    try {
      return await work();
    } catch (error) {
      if (signal.aborted) return;
      if (isRefusal(error)) {
        tell("connection", true);
        return error.status === 401 ? tell("unauthenticated") : onRefusal(error);
      }
      tell("connection", false);
      await sleep(pause);
    }
  }
}

/** Run `work` every two seconds, or less often if it is slow, while the page is in view. */
export async function poll(signal, work, onRefusal) {
  while (!signal.aborted) {
    let took = 0;
    const timed = async () => {
      const began = performance.now();
      await work();
      took = performance.now() - began;
    };
    if (!document.hidden) await persist(signal, timed, onRefusal);
    await sleep(Math.max(2000, 4 * took));
  }
}

/** One answer from each bus that the user may read. */
export async function fromEachBus(route, signal) {
  const { buses } = await getJson(address("buses"), signal);
  return Promise.all(buses.map(async (bus) => [bus, await getJson(`${address(bus)}/${route}`, signal)]));
}

/** The parameters that have a value, as a URL's query. */
export const queryOf = (parameters) => new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null && value !== ""));
