// Talking to the other screen through the relay: the scanned mark, the answer and the outcome.

import { KeysteadError } from "../errors.js";
import type { Server } from "../net/address.js";
import { type Abortable, Scope, now, retry, sleep } from "../net/time.js";
import { hash, randomBytes } from "../protocol/bytes.js";
import { type Answer, inboxes, openOutcome, scannedMark, sealAnswer } from "../protocol/inboxes.js";
import type { Link } from "../protocol/link.js";
import type { Claims, Outcome } from "../protocol/messages.js";
import { FRESH } from "../protocol/checks.js";
import { isUsed, notify, post, receive } from "../relay.js";

/** Seconds to wait for a message that the relay says it holds. */
const GLANCE = 3;

const ONLOOKER = "someone else who saw it answered first, and the app may now be signed in to their account";

const ENDINGS = {
  expired: "the link has expired; have the app show a new one. If it is new, this device's clock or the app's is wrong",
  cancelled: "the app cancelled this request",
  already_answered: `the link was already used. If that was not you, ${ONLOOKER}: start again there`,
  overtaken: `the app did not take your answer: ${ONLOOKER}. Start again there`,
  app_failed: "the app got the answer but could not use it; its screen should say why. A wrong clock here is one cause",
};

export function ending(code: keyof typeof ENDINGS): KeysteadError {
  return new KeysteadError(code, ENDINGS[code]);
}

/** An answer that the relay has taken. */
export interface Answered {
  /** Six digits that the user must now type into the app, if it asked for that. */
  readonly typedCode: string | undefined;
  /**
   * Resolves to whether the app collected the answer while it was fresh. It rejects with `cancelled`, `overtaken` or
   * `app_failed`.
   */
  collected(options?: Abortable): Promise<boolean>;
}

/** The inboxes of one request. */
export class Line {
  readonly #link: Link;
  readonly #relay: Server;

  constructor(link: Link, relay: Server) {
    this.#link = link;
    this.#relay = relay;
  }

  async checkUnanswered(signal: AbortSignal | undefined): Promise<void> {
    if (await isUsed(this.#inbox("answer"), signal).catch(inOurWords)) throw ending("already_answered");
    if (!(await isUsed(this.#inbox("outcome"), signal).catch(inOurWords))) return;
    const outcome = await this.#outcome(now() + GLANCE, signal);
    if (outcome) throw endedWithoutUs(outcome);
  }

  markScanned(): Promise<void> {
    return notify(this.#inbox("scanned"), scannedMark(this.#link));
  }

  /** Resolves to the reason, once there is no more use in answering. */
  async closed(signal: AbortSignal | undefined): Promise<KeysteadError> {
    const outcome = await this.#outcome(this.#link.expiresAt, signal);
    return outcome ? endedWithoutUs(outcome) : ending("expired");
  }

  async answer(verdict: Answer["verdict"]): Promise<Answered> {
    const typedCode = this.#link.requireCode && verdict.kind !== "denied" ? randomCode() : undefined;
    const sealed = await sealAnswer(this.#link, { verdict, code: typedCode });
    await retry(() => post(this.#inbox("answer"), sealed)).catch((error: unknown) => {
      if (error instanceof KeysteadError && error.status === 412) throw ending("already_answered");
      inOurWords(error);
    });
    const deadline = now() + FRESH;
    return {
      typedCode,
      collected: async ({ signal } = {}) => {
        const outcome = await this.#outcome(deadline, signal);
        if (outcome?.ending === "cancelled") throw ending("cancelled");
        if (outcome && outcome.answer !== hash(sealed)) throw ending("overtaken");
        if (outcome?.ending === "failed") throw ending("app_failed");
        return outcome !== undefined;
      },
    };
  }

  /** The app's signed last word, if it comes before `deadline`. Anything else in that inbox is as good as silence. */
  async #outcome(deadline: number, signal: AbortSignal | undefined): Promise<Claims<typeof Outcome> | undefined> {
    const scope = new Scope(signal);
    // It ticks, because one long timer would stand still while a phone sleeps.
    const late = (async (): Promise<undefined> => {
      while (now() < deadline) await sleep(0.5, scope.signal);
    })();
    const heard = receive(this.#inbox("outcome"), scope.signal)
      .then((message) => openOutcome(this.#link, message))
      .catch(() => late);
    return Promise.race([heard, late]).finally(() => scope.close());
  }

  #inbox(name: keyof ReturnType<typeof inboxes>): Server {
    return { ...this.#relay, url: inboxes(this.#link)[name] };
  }
}

/** The link chose the relay, so its refusal must not pass for the homeserver's, such as `device_revoked`. */
function inOurWords(cause: unknown): never {
  if (!(cause instanceof KeysteadError && cause.status)) throw cause;
  const { status, retryable } = cause;
  throw new KeysteadError(retryable ? "unavailable" : "bad_reply", `the link's relay answered ${status}`, {
    retryable,
    cause,
  });
}

function endedWithoutUs(outcome: Claims<typeof Outcome>): KeysteadError {
  return ending(outcome.ending === "cancelled" ? "cancelled" : "already_answered");
}

/** From 64 random bits, so that the remainder's bias is below one in 10^13. */
function randomCode(): string {
  return String(new DataView(randomBytes(8).buffer).getBigUint64(0) % 1_000_000n).padStart(6, "0");
}
