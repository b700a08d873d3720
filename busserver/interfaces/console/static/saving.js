// Handing text and files to the user.

import { request } from "./api.js";
import { el, setText } from "./dom.js";

const SAID_MS = 1500;
const LONGEST_NOTICE = 8192; // bytes

export async function copy(text) {
  // Only a page on HTTPS or localhost has navigator.clipboard.
  if (navigator.clipboard) return navigator.clipboard.writeText(text);
  const put = (event) => {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", put, { once: true });
  document.execCommand("copy");
}

export function copyButton(label, text) {
  async function onclick() {
    await copy(text());
    setText(button, "Copied");
    setTimeout(() => setText(button, label), SAID_MS);
  }
  const button = el("button", { type: "button", "aria-live": "polite", onclick }, label);
  return button;
}

/** The lines that `/sub?position=true` has sent after its POSITION notice. It throws if the last is an ERROR notice. */
export async function afterPosition(blob) {
  const lastLine = (await blob.slice(-LONGEST_NOTICE, -1).text()).split("\n").slice(1).at(-1);
  const last = JSON.parse(lastLine ?? "{}"); // there is none if it is the only line, or too long for a notice
  if (last.type === "ERROR" && last.seq === undefined) throw new Error(last.error);
  const beginning = new Uint8Array(await blob.slice(0, LONGEST_NOTICE).arrayBuffer());
  return blob.slice(beginning.indexOf("\n".charCodeAt(0)) + 1, blob.size, blob.type);
}

/**
 * `target()` gives the `url`, the file's `name`, and perhaps `prepare(blob)`, which makes the file of the answer.
 * It is fetched first, since a link could not carry the user's credentials.
 */
export function downloadButton(label, target, signal, onFailure) {
  async function onclick() {
    if (button.ariaBusy) return;
    const { url, name, prepare = (blob) => blob } = target();
    button.ariaBusy = "true";
    try {
      const answer = await (await request(url, { signal })).blob();
      const href = URL.createObjectURL(await prepare(answer));
      el("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
    } catch (error) {
      if (!signal.aborted) onFailure(error instanceof TypeError ? "The download has failed: the server cannot be reached, or has cut it short." : error.message);
    }
    button.ariaBusy = null;
  }
  const button = el("button", { type: "button", onclick }, label);
  return button;
}
