// The layouts of `docs/protocol.md`, "Signed messages". The order of fields is the order on the wire.

import { concat, fromBase64url, hash as blake3, utf8 } from "./bytes.js";
import { parseCapabilities } from "./capabilities.js";
import { bool, canonical, choice, hash, key, list, nonce, optional, str, struct, time, variants } from "./codec.js";
import { parseDomain, parseGrantId, parseServerUrl } from "./names.js";
import { type Message, message } from "./signed.js";

export const MAX_MANDATES = 8;

export type Claims<M> = M extends Message<infer T> ? T : never;

export const serverUrl = canonical(parseServerUrl);
const capabilities = canonical(parseCapabilities);
const domain = canonical(parseDomain);
const grant = canonical(parseGrantId);
const homeserver = struct({ key, url: serverUrl });

export const Location = message("server-location", struct({ url: serverUrl, expiresAt: time }));

export const SignUp = message("account-signup", struct({ user: key, audience: key, issuedAt: time, nonce }));

export const Certificate = message(
  "device-certificate",
  struct({
    user: key,
    device: key,
    name: domain,
    homeserver,
    capabilities,
    manage: bool,
    issuedAt: time,
    expiresAt: time,
  }),
);

const device = optional(Certificate);

export const Mandate = message(
  "hosting-mandate",
  struct({
    user: key,
    homeserver,
    app: domain,
    clientKey: key,
    subject: variants({ service: { domain }, folders: { owner: key, capabilities } }),
    expiresAt: time,
    device,
  }),
);

export const AuthToken = message(
  "auth-token",
  struct({
    issuedAt: time,
    user: key,
    capabilities,
    app: domain,
    clientKey: key,
    audience: key,
    grantExpiresAt: time,
    request: hash,
    manage: bool,
    mandates: list(Mandate),
    device,
  }),
);

export const Proof = message(
  "possession-proof",
  struct({ audience: key, operation: choice("exchange", "renew", "visit"), subject: hash, issuedAt: time, nonce }),
);

export const Receipt = message(
  "session-receipt",
  struct({
    proof: hash,
    bearer: hash,
    owner: key,
    grant,
    capabilities,
    issuedAt: time,
    sessionExpiresAt: time,
    grantExpiresAt: time,
  }),
);

export const Assertion = message(
  "identity-assertion",
  struct({ issuedAt: time, user: key, service: domain, challenge: str, request: hash, device }),
);

export const DeviceStatus = message("device-status", struct({ certificate: hash, challenge: hash, active: bool }));

export const Voucher = message("member-voucher", struct({ mandate: Mandate, grant, issuedAt: time }));

/** A visit's proof names the URL that was dialled, so a host that poses as the owner's cannot pass it on. */
export function visitSubject(voucher: string, url: string): string {
  return blake3(concat(fromBase64url(Voucher.parse(voucher).digest), utf8(url)));
}

export const Outcome = message(
  "request-outcome",
  struct({ request: hash, ending: choice("cancelled", "completed", "failed"), answer: hash }),
);
