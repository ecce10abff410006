// A stand-in authenticator, for answers that the real one would never give and moments that it cannot be held at.

import { Signer, findHomeserver, randomKey } from "keystead/signer";
import { now } from "../../dist/net/time.js";
import { inboxes, scannedMark, sealAnswer } from "../../dist/protocol/inboxes.js";
import { parseLink, requestHash } from "../../dist/protocol/link.js";
import { AuthToken } from "../../dist/protocol/messages.js";

export function post(link, body) {
  return fetch(inboxes(parseLink(link)).answer, { method: "POST", headers: { "if-none-match": "*" }, body });
}

/** What an authenticator does as its prompt opens. */
export function markScanned(text) {
  const link = parseLink(text);
  return fetch(inboxes(link).scanned, { method: "POST", body: scannedMark(link) });
}

/** Makes an account at `url`. */
export async function signer(url) {
  const key = randomKey();
  const user = key.publicKey;
  const { homeserver: home } = await findHomeserver(url);
  await Signer.root(key, home).signUp();

  async function approve(text, { homeserver = url, code, ...changes } = {}) {
    const link = parseLink(text);
    const claims = { ...link, user, audience: home.key, request: requestHash(link), manage: false, mandates: [] };
    const token = await AuthToken.sign(key, { ...claims, issuedAt: now(), grantExpiresAt: now() + 86400, ...changes });
    await post(text, await sealAnswer(link, { verdict: { kind: "approved", token, homeserver }, code }));
  }
  return { key: user, approve };
}
