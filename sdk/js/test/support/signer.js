// A stand-in authenticator, for answers that the real one would never give and moments that it cannot be held at.

import { Chacha20Poly1305 } from "@hpke/chacha20poly1305";
import { CipherSuite, DhkemX25519HkdfSha256, HkdfSha256 } from "@hpke/core";
import { now } from "../../dist/net/time.js";
import { concat, deriveKey, fromBase64url, randomBytes, utf8 } from "../../dist/protocol/bytes.js";
import * as codec from "../../dist/protocol/codec.js";
import { inboxes } from "../../dist/protocol/inboxes.js";
import { keyFromSeed } from "../../dist/protocol/keys.js";
import { parseLink, requestHash } from "../../dist/protocol/link.js";
import { AuthToken } from "../../dist/protocol/messages.js";
import { header, message } from "../../dist/protocol/signed.js";

const SignUp = message(
  "account-signup",
  codec.struct({ user: codec.key, audience: codec.key, issuedAt: codec.time, nonce: codec.nonce }),
);
const suite = new CipherSuite({
  kem: new DhkemX25519HkdfSha256(),
  kdf: new HkdfSha256(),
  aead: new Chacha20Poly1305(),
});

export function post(link, body) {
  return fetch(inboxes(parseLink(link)).answer, { method: "POST", headers: { "if-none-match": "*" }, body });
}

/** What an authenticator does as its prompt opens. */
export function markScanned(text) {
  const link = parseLink(text);
  return fetch(inboxes(link).scanned, {
    method: "POST",
    body: deriveKey("keystead v1 scanned mark", fromBase64url(link.secret)),
  });
}

/** Makes an account at `url`. */
export async function signer(url) {
  const key = keyFromSeed(randomBytes(32));
  const user = key.publicKey;
  const audience = (await (await fetch(`${url}/info`)).json()).public_key;
  const request = await SignUp.sign(key, { user, audience, issuedAt: now(), nonce: randomBytes(16) });
  const headers = { "content-type": "application/json" };
  await fetch(`${url}/v1/signup`, { method: "POST", headers, body: JSON.stringify({ request: request.text }) });

  async function approve(text, { homeserver = url, code, ...changes } = {}) {
    const link = parseLink(text);
    const claims = { ...link, user, audience, request: requestHash(link), manage: false, mandates: [] };
    const token = await AuthToken.sign(key, { ...claims, issuedAt: now(), grantExpiresAt: now() + 86400, ...changes });
    const fields = [AuthToken.write(token), codec.str.write(homeserver), codec.optional(codec.str).write(code)];
    const answer = concat(Uint8Array.of(1), ...fields);
    const { enc, ct } = await suite.seal(
      {
        recipientPublicKey: await suite.kem.deserializePublicKey(fromBase64url(link.sealingKey)),
        psk: { id: utf8("keystead/sealed-answer"), key: fromBase64url(link.secret) },
        info: concat(header("sealed-answer"), fromBase64url(claims.request)),
      },
      concat(answer, new Uint8Array(-answer.length & 511)),
    );
    await post(text, concat(Uint8Array.of(1), new Uint8Array(enc), new Uint8Array(ct)));
  }
  return { key: user, approve };
}
