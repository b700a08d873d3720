// Numbers, sizes, times and shell words as people read them.

export const count = (number) => number.toLocaleString("en");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power && value < 10 ? 1 : 0)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

export function age(seconds) {
  if (seconds === Infinity) return "–";
  if (seconds < 3) return "now";
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]].find(([, each]) => seconds >= each);
  return `${Math.floor(seconds / length)} ${unit} ago`;
}

export const rate = (perSecond) => `${perSecond >= 10 || !perSecond ? count(Math.round(perSecond)) : perSecond.toFixed(1)}/s`;

/** In UTC, with the date unless it is today's. */
export function moment(milliseconds) {
  const text = new Date(milliseconds).toISOString();
  return text.startsWith(new Date().toISOString().slice(0, 10)) ? text.slice(11, 19) : text.slice(0, 19).replace("T", " ");
}

export const shellWord = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
