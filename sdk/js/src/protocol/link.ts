import { ensure, parsing } from "../errors.js";
import { concat, fromBase64url, hash, percentEncode, toZbase32, utf8 } from "./bytes.js";
import { type Permissions, formatShared, parseCapabilities, parseShared } from "./capabilities.js";
import { MAX_TIME, list, str, struct } from "./codec.js";
import { MAX_MANDATES } from "./messages.js";
import { entries, parseDomain, parseKey, parseServerUrl } from "./names.js";
import { header } from "./signed.js";

const MAX_LINK = 4096;
/** Seconds: an hour, plus the difference allowed between clocks. */
const MAX_LIFE = 3780;
const MAX_MESSAGE_LENGTH = 200;

export type Kind = "auth" | "identity" | "device";

/** What a link asks, in canonical form: all that stays the same from one attempt to the next. */
export interface Terms extends Permissions {
  kind: Kind;
  app: string;
  relay: string;
  message: string | undefined;
  homeserver: string | undefined;
  invite: string | undefined;
  requireCode: boolean;
  user: string | undefined;
  challenge: string | undefined;
}

export interface Link extends Terms {
  signature?: string | undefined;
  expiresAt: number;
  clientKey: string;
  sealingKey: string;
  secret: string;
}

/** Decoded values, under their names in the link. */
type Values = Record<string, string | undefined>;

export function parseTerms(kind: Kind, values: Values): Terms {
  const optional = (name: string, parse = (text: string): string => text): string | undefined =>
    values[name] ? parse(values[name]) : undefined;
  const terms: Terms = {
    kind,
    app: parseDomain(required(values, "app")),
    capabilities: parseCapabilities(values.caps ?? ""),
    relay: parseServerUrl(required(values, "relay")),
    message: optional("msg"),
    homeserver: optional("hs", parseServerUrl),
    invite: values.hs ? optional("invite") : undefined,
    requireCode: Boolean(values.code),
    user: optional("user", parseKey),
    challenge: optional("challenge"),
    services: entries(values.services ?? "").map(parseDomain),
    shared: parseShared(values.shared ?? ""),
  };
  const parties = terms.services.length + Object.keys(terms.shared).length;
  const rules: [holds: boolean, refusal: string][] = [
    [!values.code || values.code === "1", "code must be 1"],
    [!/e(,|$)/.test([terms.capabilities, ...Object.values(terms.shared)].join()), "the action e is for Pubky links"],
    [Array.from(terms.message ?? "").length <= MAX_MESSAGE_LENGTH, "the message is longer than 200 characters"],
    [parties <= MAX_MANDATES, `services and owners of shared folders number more than ${MAX_MANDATES}`],
    [kind === "auth" || (!terms.homeserver && parties === 0), "only a sign-in names a homeserver, services or folders"],
    [kind !== "identity" || !terms.capabilities, "an identity request has no capabilities"],
    [kind === "identity" || !terms.challenge, "only an identity request has a challenge"],
    [kind !== "identity" || /^[!-~]{16,128}$/.test(terms.challenge ?? ""), "a challenge is 16 to 128 ASCII characters"],
  ];
  for (const [holds, refusal] of rules) ensure(holds, "malformed", refusal);
  return terms;
}

export function parseLink(text: string): Link {
  const clean = text
    .replace(/[\s\x85]/g, "")
    .replace(/^["'<]+|(?<!["'>])["'>]+$/g, "")
    // As copied from a page's source. No writer leaves a semicolon unencoded.
    .replace(/&(amp;)+/gi, "&");
  ensure(utf8(clean).length <= MAX_LINK, "malformed", `the link is longer than ${MAX_LINK} bytes`);
  const [, kind, query] = /^keystead:\/\/(auth|identity|device)\/*\?([^#]*)/i.exec(clean) ?? [];
  ensure(kind && query, "malformed", "this is not a keystead:// link");

  const values: Values = Object.create(null);
  for (const pair of query.split("&").filter(Boolean)) {
    const [name = "", ...value] = pair.split("=").map(decode);
    ensure(!(name in values), "malformed", "the link repeats a parameter");
    values[name] = value.join("=");
  }
  const binary = (name: string, length: number): string => {
    fromBase64url(required(values, name), length);
    return required(values, name);
  };
  const expiresAt = required(values, "exp");
  ensure(/^\d+$/.test(expiresAt) && Number(expiresAt) <= MAX_TIME, "malformed", "exp is not a time");
  return {
    ...parseTerms(kind.toLowerCase() as Kind, values),
    signature: values.sig ? binary("sig", 96) : undefined,
    expiresAt: Number(expiresAt),
    clientKey: parseKey(required(values, "key")),
    sealingKey: binary("seal", 32),
    secret: binary("secret", 32),
  };
}

export function checkLife(link: Link, now: number): void {
  ensure(now < link.expiresAt, "expired", "the link has expired");
  ensure(link.expiresAt - now <= MAX_LIFE, "malformed", "the link lasts more than an hour");
}

export function formatLink(link: Link): string {
  const all = [...(link.signature ? [{ name: "sig", value: link.signature }] : []), ...parameters(link)];
  const query = all.map(({ name, value }) => `${name}=${percentEncode(value, "/:,")}`);
  const text = `keystead://${link.kind}?${query.join("&")}`;
  ensure(text.length <= MAX_LINK, "malformed", `the link is longer than ${MAX_LINK} bytes: ask for less`);
  return text;
}

const hashed = struct({ kind: str, parameters: list(struct({ name: str, value: str })) });

export function requestHash(link: Link): string {
  return hash(concat(header("request-hash"), hashed.write({ kind: link.kind, parameters: parameters(link) })));
}

export function requestCode(link: Link): string {
  const code = toZbase32(fromBase64url(requestHash(link)).subarray(0, 5)).toUpperCase();
  return `${code.slice(0, 4)}-${code.slice(4)}`;
}

function parameters(link: Link): { name: string; value: string }[] {
  return Object.entries({
    app: link.app,
    caps: link.capabilities,
    relay: link.relay,
    exp: String(link.expiresAt),
    msg: link.message,
    hs: link.homeserver,
    invite: link.invite,
    code: link.requireCode ? "1" : "",
    user: link.user,
    challenge: link.challenge,
    services: link.services.join(),
    shared: formatShared(link.shared),
    key: link.clientKey,
    seal: link.sealingKey,
    secret: link.secret,
  }).flatMap(([name, value]) => (value ? [{ name, value }] : []));
}

function required(values: Values, name: string): string {
  ensure(values[name], "malformed", `${name} is missing`);
  return values[name];
}

function decode(text: string): string {
  return parsing("the link has a broken percent escape", () => decodeURIComponent(text.replaceAll("+", " ")));
}
