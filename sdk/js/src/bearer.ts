// Getting a bearer with a proof, and keeping one current.

import { KeysteadError, ensure, hasCode } from "./errors.js";
import { type Json, type Send, fetchJson, string } from "./net/http.js";
import { abortable, now } from "./net/time.js";
import { randomBytes } from "./protocol/bytes.js";
import { checkReceipt } from "./protocol/checks.js";
import type { SigningKey } from "./protocol/keys.js";
import { type Claims, Proof, Receipt } from "./protocol/messages.js";

const ROUTES = { exchange: "/v1/sessions", renew: "/v1/sessions/renew", visit: "/v1/sessions/visit" };

export interface Bearer {
  text: string;
  receipt: Claims<typeof Receipt>;
  /** By the local clock, a little before the session ends. */
  replaceAt: number;
}

/** What a proof says, the key that signs it, and the account that the session must open. */
export interface Claim extends Pick<Claims<typeof Proof>, "audience" | "operation" | "subject"> {
  key: SigningKey;
  owner: string;
}

export async function obtainBearer(send: Send, claim: Claim, body: Json, signal?: AbortSignal): Promise<Bearer> {
  const attempt = async (issuedAt: number): Promise<Bearer> => {
    const askedAt = now();
    const proof = await Proof.sign(claim.key, { ...claim, issuedAt, nonce: randomBytes(16) });
    const reply = await fetchJson(send, ROUTES[claim.operation], { signal }, { ...body, proof: proof.text });
    const text = parseBearer(string(reply, "bearer"));
    const signed = Receipt.parse(string(reply, "receipt"));
    checkReceipt(signed, proof, text);
    const receipt = signed.claims;
    ensure(receipt.owner === claim.owner, "mismatch", "the session is for another account");
    const life = receipt.sessionExpiresAt - receipt.issuedAt;
    return { text, receipt, replaceAt: askedAt + life - Math.min(60, life / 4) };
  };
  try {
    return await attempt(now());
  } catch (error) {
    // A device with a wrong clock can still sign in: the refusal says what time it is.
    if (error instanceof KeysteadError && error.serverTime !== undefined) return attempt(error.serverTime);
    throw error;
  }
}

export function parseBearer(text: string): string {
  ensure(/^[!-~]{1,1024}$/.test(text.trim()), "malformed", "a token is one word of visible ASCII characters");
  return text.trim();
}

export function withBearer(send: Send, bearer: string): Send {
  return (route, call) => send(route, { ...call, headers: { ...call?.headers, authorization: `Bearer ${bearer}` } });
}

/** Sends with a current bearer. Calls that need a new one at the same time share one `obtain`. */
export function renewing(send: Send, obtain: () => Promise<Bearer>, first?: Bearer): Send {
  let current = first;
  let pending: Promise<Bearer> | undefined;

  async function bearer(signal: AbortSignal | undefined): Promise<Bearer> {
    if (current && now() < current.replaceAt) return current;
    pending ??= obtain()
      .then((fresh) => (current = fresh))
      .finally(() => (pending = undefined));
    return abortable(pending, signal);
  }

  return async (route, call = {}) => {
    const used = await bearer(call.signal);
    try {
      return await withBearer(send, used.text)(route, call);
    } catch (error) {
      if (!hasCode(error, "invalid_session", "unauthenticated")) throw error;
      if (current === used) current = undefined;
      const fresh = await bearer(call.signal);
      if (call.body instanceof ReadableStream) {
        const message = "the session was renewed, but a stream cannot be sent twice: write it again";
        throw new KeysteadError("invalid_session", message, { retryable: true });
      }
      return withBearer(send, fresh.text)(route, call);
    }
  };
}
