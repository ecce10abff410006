// What passes through the relay: where each inbox is, and how its message is opened or sealed.

import { Chacha20Poly1305 } from "@hpke/chacha20poly1305";
import { type AeadEncryptionContext, CipherSuite, HkdfSha256 } from "@hpke/core";
import { DhkemX25519HkdfSha256 } from "@hpke/dhkem-x25519";
import { KeysteadError, ensure } from "../errors.js";
import { concat, deriveKey, fromBase64url, hash, randomBytes, toBase64url, utf8 } from "./bytes.js";
import { Reader, type Value, optional, str, struct, variants } from "./codec.js";
import type { SigningKey } from "./keys.js";
import { type Link, requestHash } from "./link.js";
import { Assertion, AuthToken, Certificate, type Claims, Outcome, serverUrl } from "./messages.js";
import { enclosed, header } from "./signed.js";

const PADDING = 512;
const MAX_PLAINTEXT = 15_872;
const NONCE = 12;

const answer = struct({
  verdict: variants({
    denied: {},
    approved: { token: enclosed(AuthToken), homeserver: serverUrl },
    identified: { assertion: enclosed(Assertion) },
    certified: { certificate: enclosed(Certificate) },
  }),
  code: optional(str),
});

export type Answer = Value<typeof answer>;

export function inboxes(link: Link): { answer: string; scanned: string; outcome: string } {
  const derived = (name: string): string => `${link.relay}/${toBase64url(derive(link, name))}`;
  return {
    answer: `${link.relay}/${hash(fromBase64url(link.secret))}`,
    scanned: derived("scanned inbox"),
    outcome: derived("outcome inbox"),
  };
}

export function scannedMark(link: Link): Uint8Array {
  return derive(link, "scanned mark");
}

/** Both halves of an X25519 key, in base64url. */
export async function generateSealingKey(): Promise<{ publicKey: string; secret: string }> {
  const { kem } = suite();
  const pair = await kem.generateKeyPair();
  return {
    publicKey: toBase64url(new Uint8Array(await kem.serializePublicKey(pair.publicKey))),
    secret: toBase64url(new Uint8Array(await kem.serializePrivateKey(pair.privateKey))),
  };
}

export async function sealAnswer(link: Link, content: Answer): Promise<Uint8Array> {
  const fields = answer.write(content);
  const plaintext = concat(fields, new Uint8Array(-fields.length & (PADDING - 1)));
  ensure(plaintext.length <= MAX_PLAINTEXT, "too_large", "the answer is too long for an inbox: give less");
  const hpke = suite();
  try {
    const recipientPublicKey = await hpke.kem.deserializePublicKey(fromBase64url(link.sealingKey));
    const { enc, ct } = await hpke.seal({ recipientPublicKey, ...binding(link) }, plaintext);
    return concat(Uint8Array.of(1), new Uint8Array(enc), new Uint8Array(ct));
  } catch {
    throw new KeysteadError("malformed", "nothing can be sealed to the link's key");
  }
}

export async function openAnswer(link: Link, sealingSecret: string, message: Uint8Array): Promise<Answer> {
  const plaintext = await unseal(link, sealingSecret, message);
  const reader = new Reader(plaintext);
  const { verdict, code } = answer.read(reader);
  const padded = plaintext.length % PADDING === 0 && reader.rest.length < PADDING && !reader.rest.some(Boolean);
  ensure(padded, "malformed", "the answer's padding is wrong");
  ensure(code === undefined || /^\d{6}$/.test(code), "malformed", "the answer's code is not six digits");

  return { verdict, code };
}

async function unseal(link: Link, sealingSecret: string, message: Uint8Array): Promise<Uint8Array> {
  const reader = new Reader(message);
  const hpke = suite();
  try {
    ensure(reader.take(1)[0] === 1, "unknown_version", "the answer has an unknown version");
    const enc = reader.take(32).slice();
    const recipientKey = await hpke.kem.deserializePrivateKey(fromBase64url(sealingSecret));
    return new Uint8Array(await hpke.open({ recipientKey, enc, ...binding(link) }, reader.rest.slice()));
  } catch {
    throw new KeysteadError("undecryptable", "the answer was not sealed for this request");
  }
}

export async function sealOutcome(
  link: Link,
  key: SigningKey,
  { ending, answer: answerHash }: Omit<Claims<typeof Outcome>, "request">,
  nonce: Uint8Array = randomBytes(NONCE),
): Promise<Uint8Array> {
  const outcome = await Outcome.sign(key, { request: requestHash(link), ending, answer: answerHash });
  return concat(nonce, new Uint8Array(await outcomeCipher(link).seal(nonce, outcome.bytes, new Uint8Array())));
}

export async function openOutcome(link: Link, message: Uint8Array): Promise<Claims<typeof Outcome>> {
  let plaintext: ArrayBuffer;
  try {
    plaintext = await outcomeCipher(link).open(message.slice(0, NONCE), message.slice(NONCE), new Uint8Array());
  } catch {
    throw new KeysteadError("undecryptable", "the outcome was not sealed for this request");
  }
  const outcome = Outcome.parse(new Uint8Array(plaintext)).verify(link.clientKey);
  ensure(outcome.request === requestHash(link), "mismatch", "the outcome is of another request");
  return outcome;
}

/** What ties a sealed answer to one request, and to those who saw its link. */
function binding(link: Link): { psk: { id: Uint8Array; key: Uint8Array }; info: Uint8Array } {
  return {
    psk: { id: utf8("keystead/sealed-answer"), key: fromBase64url(link.secret) },
    info: concat(header("sealed-answer"), fromBase64url(requestHash(link))),
  };
}

function outcomeCipher(link: Link): AeadEncryptionContext {
  return new Chacha20Poly1305().createEncryptionContext(derive(link, "outcome key"));
}

function derive(link: Link, name: string): Uint8Array {
  return deriveKey(`keystead v1 ${name}`, fromBase64url(link.secret));
}

function suite(): CipherSuite {
  return new CipherSuite({ kem: new DhkemX25519HkdfSha256(), kdf: new HkdfSha256(), aead: new Chacha20Poly1305() });
}
