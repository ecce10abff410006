// Each parser returns the canonical form of its input, or throws `malformed`.

import { ensure, parsing, quoted } from "../errors.js";
import { fromZbase32, utf8 } from "./bytes.js";

export function parseKey(text: string): string {
  const key = text
    .trim()
    .toLowerCase()
    .replace(/^(pubky|pk:)(?=.{52}$)/, "");
  ensure(key.length === 52, "malformed", "a key is 52 characters of z-base-32");
  fromZbase32(key);
  return key;
}

export function parsePath(path: string): string {
  const require = (condition: boolean, rule: string): void =>
    ensure(condition, "malformed", `the path ${quoted(path)} ${rule}`);
  require(path.startsWith("/"), "must start with /");
  require(utf8(path).length <= 972, "is longer than 972 bytes");
  require(!/[\p{Cc}\p{Cs}\\]/u.test(path), "holds a control character, a backslash or half a surrogate pair");
  require(!/\p{White_Space}$/u.test(path), "ends in white space");
  require(!/\/\/|\/\.\.?(\/|$)/.test(path), "has an empty, . or .. segment");
  require(path.split("/").every((segment) => utf8(segment).length <= 255), "has a segment longer than 255 bytes");
  return path;
}

export function parseDomain(text: string): string {
  const refusal = `${quoted(text)} is not a domain such as notes.example.com or localhost:8080`;
  const [, name, port] = /^([^\s/\\?#@:]+)(?::(\d+))?$/.exec(text.trim()) ?? [];
  ensure(name, "malformed", refusal);
  const host = parsing(refusal, () => new URL(`http://${name}`).hostname).replace(/\.$/, "");
  ensure(host.length <= 253 && host.split(".").every((label) => /^[a-z\d-]{1,63}$/.test(label)), "malformed", refusal);
  if (port === undefined) return host;
  ensure(Number(port) >= 1 && Number(port) <= 65535, "malformed", refusal);
  return `${host}:${Number(port)}`;
}

export function parseServerUrl(text: string): string {
  const refusal =
    "a server's address is an http or https URL of at most 512 bytes with no user, query, fragment or unusual character";
  const url = parsing(refusal, () => new URL(text.trim()));
  const plain =
    /^https?:$/.test(url.protocol) &&
    url.href === url.origin + url.pathname &&
    /^(\[.*\])?[\w.~/%:@+,=-]*$/.test(url.hostname + url.pathname);
  const canonical = url.href.replace(/(?<!\/)\/+$/, "");
  ensure(plain && canonical.length <= 512, "malformed", refusal);
  return canonical;
}

export function parseGrantId(text: string): string {
  ensure(/^[\w-]{1,22}$/.test(text.trim()), "malformed", "a grant id is 1 to 22 letters, digits, - or _");
  return text.trim();
}

/** The entries of a comma-separated list, less blanks and empty ones. */
export function entries(list: string): string[] {
  return list
    .split(",")
    .map((entry) => entry.trim())
    .filter(Boolean);
}
