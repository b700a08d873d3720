// Numbers, sizes, times and shell words as people read them.

export const count = (number) => number.toLocaleString("en");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power && value < 10 ? 1 : 0)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]].find(([, each]) => seconds >= each) ?? [];
  return unit ? `${Math.floor(seconds / length)} ${unit}` : `${Math.round(seconds * 1000)} ms`;
}

export const age = (seconds) => (seconds === Infinity ? "–" : seconds < 3 ? "now" : `${duration(seconds)} ago`);

export const rate = (perSecond) => `${perSecond >= 10 || !perSecond ? count(Math.round(perSecond)) : perSecond.toFixed(perSecond < 0.1 ? 2 : 1)}/s`;

/** In UTC, with the date unless it is today's. */
export function moment(milliseconds) {
  const text = new Date(milliseconds).toISOString();
  return text.startsWith(new Date().toISOString().slice(0, 10)) ? text.slice(11, 19) : text.slice(0, 19).replace("T", " ");
}

/** As it would be typed into a field, in UTC. */
export const typedTime = (milliseconds) => new Date(milliseconds).toISOString().replace("T", " ").replace(/(\.000)?Z$/, "");

export const shellWord = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
