// Turning values, and other people's text, into what the user reads.

import { KeysteadError, hasCode } from "keystead";
import { h } from "./dom.js";

export const DAY = 86_400;

/** More would push the request itself off the screen. */
const MAX_WORDS_LENGTH = 253;

/** Characters that draw nothing, pad a line, pass for a space, or change the direction of the text around them. */
const INVISIBLE = /[\p{C}\p{Default_Ignorable_Code_Point}\u2800\ufffc\u{1d159}]|(?! )\p{Z}| (?= )|(?<= ) /gu;
/** A joiner or selector that shapes an emoji is not hiding anything. */
const EMOJI = /(\p{Extended_Pictographic}\ufe0f?(?:\u200d\p{Extended_Pictographic}\ufe0f?)*)/u;

function visible(text: string): string {
  const escape = (char: string): string => `\\u{${char.codePointAt(0)?.toString(16)}}`;
  return text
    .split(EMOJI)
    .map((part, at) => (at % 2 ? part : part.replace(INVISIBLE, escape)))
    .join("");
}

/** Someone else's words, which cannot close their own quotes or pad their way to a line of their own. */
function quoted(text: string): string {
  const short = Array.from(text.replace(/ +/g, " ").trim()).slice(0, MAX_WORDS_LENGTH).join("");
  return `"${visible(short.replace(/["\\]/g, "\\$&"))}"`;
}

export function words(text: string): HTMLElement {
  return h("bdi.words", quoted(text));
}

/** A name that someone else chose. */
export function name(text: string): HTMLElement {
  return h("bdi", visible(text));
}

/** A path, a capability or a key, in which every character counts. */
export function literal(text: string): HTMLElement {
  return h("code", name(text));
}

export function shortKey(key: string): HTMLElement {
  return literal(`${key.slice(0, 8)}…${key.slice(-4)}`);
}

export function host(url: string): string {
  return url.replace(/^https:\/\//, "");
}

export function day(date: Date): string {
  return date.toLocaleDateString(undefined, { dateStyle: "medium" });
}

export function moment(date: Date): string {
  return date.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

export function span(seconds: number): string {
  const units = [
    ["year", 365 * DAY],
    ["day", DAY],
    ["hour", 3600],
    ["minute", 60],
  ] as const;
  const [unit, length] = units.find(([, least]) => seconds >= least) ?? ["second", 1];
  const count = Math.round(seconds / length);
  return `${count} ${unit}${count === 1 ? "" : "s"}`;
}

export function size(bytes: number): string {
  const units = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`;
}

/** What went wrong, as a sentence. */
export function sentence(error: unknown): string {
  const message = error instanceof Error ? error.message : String(error);
  const status = error instanceof KeysteadError ? error.status : undefined;
  if (status && message !== `the server answered ${status}`) return `The server says: ${quoted(message)}`;
  // The SDK's advice after the semicolon names an option for programmers.
  const cause = hasCode(error, "forbidden_address") ? message.replace(/;.*/, "") : message;
  // A sentence may open with a domain or a URL, which must stay as it is.
  return visible(
    cause.replace(/^[a-z]+ /, (word) => word.charAt(0).toUpperCase() + word.slice(1)).replace(/\.?$/, "."),
  );
}
