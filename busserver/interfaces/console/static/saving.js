// Handing text and files to the user.

import { request } from "./api.js";
import { el, setText } from "./dom.js";

const SAID_MS = 1500;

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

/** `target()` gives the URL and the file's name. It is fetched first, since a link could not carry the user's credentials. */
export function downloadButton(label, target, signal, onFailure) {
  async function onclick() {
    if (button.ariaBusy) return;
    const { url, name } = target();
    button.ariaBusy = "true";
    try {
      const href = URL.createObjectURL(await (await request(url, { signal })).blob());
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
