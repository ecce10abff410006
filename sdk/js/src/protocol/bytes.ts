import { blake3 } from "@noble/hashes/blake3.js";
import { ensure, parsing } from "../errors.js";

export { concatBytes as concat, randomBytes } from "@noble/hashes/utils.js";

const ZBASE32 = "ybndrfg8ejkmcpqxot1uwisza345h769";
const BASE64URL = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

export function utf8(text: string): Uint8Array {
  return new TextEncoder().encode(text);
}

export function fromUtf8(bytes: Uint8Array): string {
  return parsing("text is not UTF-8", () => new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes));
}

export const toBase64url = (bytes: Uint8Array): string => toDigits(bytes, BASE64URL, 6);
export const toZbase32 = (bytes: Uint8Array): string => toDigits(bytes, ZBASE32, 5);
export const fromZbase32 = (text: string): Uint8Array => fromDigits(text, ZBASE32, 5, "z-base-32");

export function fromBase64url(text: string, length?: number): Uint8Array {
  const bytes = fromDigits(text, BASE64URL, 6, "base64url");
  ensure(length === undefined || bytes.length === length, "malformed", `expected ${length} bytes in base64url`);
  return bytes;
}

/** BLAKE3, in base64url: hashes are held as text so that `===` compares them. */
export function hash(bytes: Uint8Array): string {
  return toBase64url(blake3(bytes));
}

export function deriveKey(context: string, secret: Uint8Array): Uint8Array {
  return blake3(secret, { context: utf8(context) });
}

/** Percent-encodes every byte but the unreserved ones and the characters of `keep`. */
export function percentEncode(text: string, keep = ""): string {
  return Array.from(utf8(text), (byte) => {
    const char = String.fromCharCode(byte);
    return /[\w.~-]/.test(char) || keep.includes(char) ? char : `%${byte.toString(16).toUpperCase().padStart(2, "0")}`;
  }).join("");
}

function toDigits(bytes: Uint8Array, alphabet: string, width: number): string {
  let text = "";
  let buffer = 0;
  let bits = 0;
  for (const byte of bytes) {
    buffer = (buffer << 8) | byte;
    for (bits += 8; bits >= width; bits -= width) text += alphabet[(buffer >> (bits - width)) & (alphabet.length - 1)];
  }
  return bits > 0 ? text + alphabet[(buffer << (width - bits)) & (alphabet.length - 1)] : text;
}

function fromDigits(text: string, alphabet: string, width: number, name: string): Uint8Array {
  const bytes = new Uint8Array(Math.floor((text.length * width) / 8));
  let buffer = 0;
  let bits = 0;
  let length = 0;
  for (const char of text) {
    const digit = alphabet.indexOf(char);
    ensure(digit >= 0, "malformed", `a value is not ${name}`);
    buffer = (buffer << width) | digit;
    bits += width;
    if (bits >= 8) bytes[length++] = buffer >> (bits -= 8);
  }
  ensure(bits < width && (buffer & ((1 << bits) - 1)) === 0, "malformed", `a value is not canonical ${name}`);
  return bytes;
}
