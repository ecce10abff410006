// What a verifier requires of each message, in the order of `docs/protocol.md`. `now` is in seconds.

import { ensure } from "../errors.js";
import { hash, utf8 } from "./bytes.js";
import { permissionsWithin, within } from "./capabilities.js";
import { type Link, requestHash } from "./link.js";
import type {
  Assertion,
  AuthToken,
  Certificate,
  Claims,
  DeviceStatus,
  Location,
  Mandate,
  Proof,
  Receipt,
} from "./messages.js";
import { MAX_MANDATES } from "./messages.js";
import type { Signed } from "./signed.js";

/** Seconds by which a fresh time may differ from the verifier's. */
export const FRESH = 180;

type Of<M> = Signed<Claims<M>>;

export function checkCertificate(signed: Of<typeof Certificate>, user: string, now: number): void {
  const certificate = signed.verify(user);
  ensure(certificate.user === user && certificate.device !== user, "mismatch", "the certificate is for other keys");
  ensure(now < certificate.expiresAt, "expired", "the device's certificate has expired");
}

/** What a joining device requires of the certificate that answers its link. */
export function checkJoin(signed: Of<typeof Certificate>, link: Link, now: number): void {
  const { user, device } = signed.claims;
  checkCertificate(signed, user, now);
  ensure(link.kind === "device" && device === link.clientKey, "mismatch", "the certificate is for another device");
  ensure(!link.user || user === link.user, "mismatch", "another account than the expected one answered");
}

export function checkLocation(
  signed: Of<typeof Location>,
  { key, url }: { key: string; url: string },
  now: number,
): void {
  const location = signed.verify(key);
  ensure(location.url === url, "wrong_audience", `the homeserver behind ${url} calls itself ${location.url}; use that`);
  ensure(now < location.expiresAt, "expired", `${url} proves its address only until a time that has passed`);
}

function checkSigner<T extends { user: string; device: Of<typeof Certificate> | undefined }>(
  signed: Signed<T>,
  now: number,
): T {
  const { user, device } = signed.claims;
  if (device) checkCertificate(device, user, now);
  return signed.verify(device?.claims.device ?? user);
}

export function checkMandate(signed: Of<typeof Mandate>, now: number): Claims<typeof Mandate> {
  const mandate = checkSigner(signed, now);
  const { homeserver, subject, expiresAt } = mandate;
  ensure(now < expiresAt, "expired", "the mandate has expired");
  const device = mandate.device?.claims;
  if (device) {
    const sameHomeserver = device.homeserver.key === homeserver.key && device.homeserver.url === homeserver.url;
    ensure(sameHomeserver, "wrong_audience", "the device's certificate is for another homeserver");
    ensure(
      expiresAt <= device.expiresAt &&
        (subject.kind === "service" || within(subject.capabilities, device.capabilities)),
      "exceeds_authority",
      "the mandate goes beyond the device's certificate",
    );
  }
  return mandate;
}

export function checkToken(signed: Of<typeof AuthToken>, now: number): Claims<typeof AuthToken> {
  const token = checkSigner(signed, now);
  ensure(now < token.grantExpiresAt, "expired", "the grant has expired");
  const device = token.device?.claims;
  if (device) {
    ensure(device.homeserver.key === token.audience, "wrong_audience", "the certificate is for another homeserver");
    ensure(
      within(token.capabilities, device.capabilities) &&
        token.grantExpiresAt <= device.expiresAt &&
        (device.manage || !token.manage),
      "exceeds_authority",
      "the token goes beyond the device's certificate",
    );
  }
  ensure(token.mandates.length <= MAX_MANDATES, "exceeds_authority", "the token has too many mandates");
  for (const signedMandate of token.mandates) {
    const mandate = checkMandate(signedMandate, now);
    ensure(
      mandate.user === token.user &&
        mandate.homeserver.key === token.audience &&
        mandate.app === token.app &&
        mandate.clientKey === token.clientKey &&
        mandate.device?.digest === token.device?.digest &&
        mandate.expiresAt === token.grantExpiresAt,
      "mismatch",
      "a mandate belongs to another token",
    );
  }
  return token;
}

/** Anyone who saw the QR can seal an answer, so the token must be exactly one for this request. */
export function checkApproval(signed: Of<typeof AuthToken>, link: Link, now: number): Claims<typeof AuthToken> {
  const token = checkToken(signed, now);
  checkRequest(token, link);
  const isOurs = link.kind === "auth" && token.app === link.app && token.clientKey === link.clientKey;
  ensure(isOurs, "mismatch", "the token is for another app");
  const asked = token.mandates.every(({ claims: { subject } }) =>
    subject.kind === "service"
      ? link.services.includes(subject.domain)
      : permissionsWithin({ capabilities: "", services: [], shared: { [subject.owner]: subject.capabilities } }, link),
  );
  ensure(
    asked && within(token.capabilities, link.capabilities) && !token.manage,
    "exceeds_authority",
    "the token grants more than was asked",
  );
  return token;
}

export function checkAssertion(signed: Of<typeof Assertion>, link: Link, now: number): Claims<typeof Assertion> {
  const assertion = checkSigner(signed, now);
  ensure(assertion.service === link.app, "wrong_audience", "the assertion is for another service");
  ensure(Math.abs(now - assertion.issuedAt) <= FRESH, "clock_skew", "the assertion is stale, or a clock is wrong");
  ensure(assertion.challenge === link.challenge, "mismatch", "the assertion answers another challenge");
  checkRequest(assertion, link);
  return assertion;
}

function checkRequest(claims: { request: string; user: string }, link: Link): void {
  ensure(claims.request === requestHash(link), "mismatch", "the answer is for another request");
  ensure(!link.user || claims.user === link.user, "mismatch", "another account than the expected one answered");
}

export function checkReceipt(signed: Of<typeof Receipt>, proof: Of<typeof Proof>, bearer: string): void {
  const receipt = signed.verify(proof.claims.audience);
  const matches = receipt.proof === proof.digest && receipt.bearer === hash(utf8(bearer));
  ensure(matches, "mismatch", "the homeserver's receipt is for another session");
}

/** Whether the device is still active. */
export function checkDeviceStatus(
  signed: Of<typeof DeviceStatus>,
  certificate: Of<typeof Certificate>,
  challenge: string,
): boolean {
  const status = signed.verify(certificate.claims.homeserver.key);
  const matches = status.certificate === certificate.digest && status.challenge === challenge;
  ensure(matches, "mismatch", "the device status answers another question");
  return status.active;
}
