// Reading BSON. Unlike JSON it tells binary from text, and keeps 64-bit integers exact.

const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });
const int32 = (bytes, at) => bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);

export const hex = (bytes, separator = "") => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(separator);

/** A value of a type that JavaScript lacks, as text to show and as the string that JSON has for it. */
export class Special {
  constructor(text, plain = text) {
    Object.assign(this, { text, plain });
  }
}

/** A decoded value as JSON, with long integers exact and binary as base64. */
export function toJson(value) {
  if (value instanceof Map) return `{${Array.from(value, ([key, inner]) => `${JSON.stringify(key)}:${toJson(inner)}`)}}`;
  if (Array.isArray(value)) return `[${value.map(toJson)}]`;
  if (value instanceof Uint8Array) return `"${btoa(Array.from(value, (byte) => String.fromCharCode(byte)).join(""))}"`;
  return typeof value === "bigint" ? String(value) : JSON.stringify(value instanceof Special ? value.plain : value);
}

/** A function from each chunk of a stream to the documents that it completes. */
export function splitDocuments() {
  let pending = [];
  let have = 0;
  let needed = 4;
  return (chunk) => {
    pending.push(chunk);
    if ((have += chunk.length) < needed) return [];
    const bytes = new Uint8Array(have);
    pending.reduce((at, part) => (bytes.set(part, at), at + part.length), 0);
    const found = [];
    let at = 0;
    while ((needed = have - at < 4 ? 4 : Math.max(5, int32(bytes, at))) <= have - at) found.push(bytes.subarray(at, (at += needed)));
    pending = [bytes.slice(at)];
    have -= at;
    return found;
  };
}

function decimal(bits) {
  const sign = bits >> 127n ? "-" : "";
  if (((bits >> 123n) & 15n) === 15n) return (bits >> 122n) & 1n ? "NaN" : `${sign}Infinity`;
  const exponent = ((bits >> 113n) & 0x3fffn) - 6176n;
  return `${sign}${bits & ((1n << 113n) - 1n)}${exponent ? `E${exponent}` : ""}`;
}

/** A document is a Map, which keeps its order and gives no key a meaning. */
export function decode(bytes) {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let at = 0;
  const skip = (length) => (at += length) - length;
  const take = (length) => bytes.subarray(skip(length), at);
  const name = () => utf8.decode(take(bytes.indexOf(0, at) - at + 1).subarray(0, -1));
  const string = () => utf8.decode(take(int32(bytes, skip(4))).subarray(0, -1));
  const long = () => {
    const value = view.getBigInt64(skip(8), true);
    return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  };
  const entries = () => {
    const found = [];
    for (at += 4; bytes[at]; ) {
      const type = bytes[at++];
      found.push([name(), readers[type]()]);
    }
    at++;
    return found;
  };
  const readers = {
    1: () => view.getFloat64(skip(8), true),
    2: string,
    3: () => new Map(entries()),
    4: () => entries().map(([, value]) => value),
    5: () => take(int32(bytes, skip(5))),
    6: () => null,
    7: (id = hex(take(12))) => new Special(`ObjectId(${id})`, id),
    8: () => Boolean(bytes[at++]),
    9: () => new Special(new Date(Number(long())).toJSON() ?? "a date out of range"),
    10: () => null,
    11: () => new Special(`/${name()}/${name()}`),
    12: () => new Special(`DBPointer(${string()}, ${hex(take(12))})`),
    13: string,
    14: string,
    15: () => (skip(4), [string(), new Map(entries())]),
    16: () => int32(bytes, skip(4)),
    17: () => new Special(`Timestamp(${long()})`),
    18: long,
    19: () => new Special(decimal(view.getBigUint64(skip(8), true) | (view.getBigUint64(skip(8), true) << 64n))),
    127: () => new Special("MaxKey"),
    255: () => new Special("MinKey"),
  };
  return readers[3]();
}
