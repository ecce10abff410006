// The life of a request, from its QR to its result. It is the same for a sign-in and for an identity.

import { KeysteadError, ensure, hasCode } from "./errors.js";
import { type Abortable, Scope, abortable, now, sleep } from "./net/time.js";
import type { Pending, Verdict } from "./pending.js";
import { fromBase64url, hash, toBase64url } from "./protocol/bytes.js";
import { FRESH } from "./protocol/checks.js";
import { type Answer, inboxes, openAnswer, scannedMark, sealOutcome } from "./protocol/inboxes.js";
import { requestCode } from "./protocol/link.js";
import { qrSvg, qrTerminal } from "./qr.js";
import { acknowledge, notify, receive } from "./relay.js";

/**
 * The QR is of use in `waiting` and `scanned`. `needs_code` wants {@link SignInRequest.submitCode}, and `connecting`
 * is talking to the homeserver. The rest are final.
 */
export type SignInState = "waiting" | "scanned" | "needs_code" | "connecting" | Verdict;

/** What differs between kinds of request. */
export interface Flow<T> {
  /** Checks an answer, and returns the step that turns it into the result. That may retry until `deadline`. */
  accept(verdict: Answer["verdict"]): (signal: AbortSignal, deadline: number) => Promise<T>;
  /** The result that another tab got for this request. */
  adopt(): Promise<T | undefined>;
  /** Gives the result again to a caller who comes late, if it still holds. */
  confirm?(signal: AbortSignal | undefined): Promise<T>;
}

const ENDINGS = {
  denied: "the user denied the request",
  expired: "the request expired",
  cancelled: "the request was cancelled",
  failed: "the request failed in another tab",
};

/** A QR on show. It makes progress by itself, whether or not anyone waits for it. */
export class SignInRequest<T> {
  /** Holds the request's secret: show it only to the user. */
  readonly link: string;
  /** Shown by the authenticator too, so that the user can compare. */
  readonly requestCode: string;
  readonly expiresAt: Date;

  readonly #pending: Pending;
  readonly #flow: Flow<T>;
  readonly #scope: Scope;
  readonly #result: Promise<T>;
  readonly #history: SignInState[];
  #changed = deferred<void>();
  readonly #typed = deferred<string>();

  /** @internal */
  constructor(pending: Pending, flow: Flow<T>, signal: AbortSignal | undefined) {
    this.link = pending.saved.link;
    this.requestCode = requestCode(pending.link);
    this.expiresAt = new Date(pending.link.expiresAt * 1000);
    this.#pending = pending;
    this.#flow = flow;
    this.#scope = new Scope(signal);
    this.#history = [pending.saved.answer ? "connecting" : "waiting"];
    this.#result = this.#run(signal);
    // An app that only follows `states` has seen the failure there.
    this.#result.catch(() => undefined);
  }

  get state(): SignInState {
    return this.#history.at(-1) as SignInState;
  }

  /** The QR as an SVG document that fills its container. */
  qrSvg(): string {
    return qrSvg(this.link);
  }

  /** The QR as lines of text with ANSI colours. */
  qrTerminal(): string {
    return qrTerminal(this.link);
  }

  /** The current state and each later one, up to the final one. */
  states({ signal }: Abortable = {}): AsyncGenerator<SignInState, void> {
    return this.#statesFrom(this.#history.length - 1, signal);
  }

  /** The result. It rejects with `denied`, `expired`, `cancelled`, or the reason for a failure. */
  wait({ signal }: Abortable = {}): Promise<T> {
    if (this.state === "approved" && this.#flow.confirm) return this.#flow.confirm(signal);
    return abortable(this.#result, signal);
  }

  /** The one try at the code. Text that is not six digits throws `malformed`, and does not use the try. */
  submitCode(code: string): void {
    const digits = code.normalize("NFKC").replace(/[\s-]/g, "");
    ensure(this.state === "needs_code", "unsupported", "the request is not waiting for a code");
    ensure(/^\d{6}$/.test(digits), "malformed", "the code has six digits");
    this.#typed.resolve(digits);
    this.#enter("connecting");
  }

  /** Ends the request, and closes the authenticator's prompt if it is open. */
  async cancel(): Promise<void> {
    this.#scope.abort(ending("cancelled"));
    await this.#result.catch(() => undefined);
  }

  async *#statesFrom(index: number, signal: AbortSignal | undefined): AsyncGenerator<SignInState, void> {
    for (; ; index++) {
      if (index === this.#history.length) await abortable(this.#changed.promise, signal);
      const state = this.#history[index] as SignInState;
      yield state;
      if (state === "approved" || state in ENDINGS) return;
    }
  }

  #enter(state: SignInState): void {
    if (state === this.state) return;
    this.#history.push(state);
    this.#changed.resolve();
    this.#changed = deferred();
  }

  async #run(signal: AbortSignal | undefined): Promise<T> {
    try {
      const result = await Promise.race([this.#converse(), this.#supervise()]);
      this.#scope.close();
      await this.#close("approved");
      this.#enter("approved");
      return result;
    } catch (error) {
      this.#scope.close();
      if (signal?.aborted && error === signal.reason) {
        // The caller only stopped listening. The request stays saved, for whoever resumes it.
        this.#enter("cancelled");
        throw error;
      }
      const verdict = (["denied", "expired", "cancelled"] as const).find((code) => hasCode(error, code)) ?? "failed";
      await this.#close(verdict, () => this.#enter(verdict));
      throw error;
    }
  }

  async #converse(): Promise<T> {
    const { signal } = this.#scope;
    const { link, saved } = this.#pending;
    const answer = saved.answer ?? { message: await this.#receiveAnswer(), receivedAt: now(), confirmed: false };
    await this.#pending.keep(answer);
    const { verdict, code } = await openAnswer(link, saved.sealingSecret, fromBase64url(answer.message));
    signal.throwIfAborted();
    if (verdict.kind === "denied") throw ending("denied");
    const complete = this.#flow.accept(verdict);

    if (link.requireCode && !answer.confirmed) {
      ensure(code, "mismatch", "the answer lacks the code that was asked for");
      this.#enter("needs_code");
      const typed = await abortable(this.#typed.promise, signal);
      // The one try is for all tabs together.
      const elsewhere = await this.#pending.verdict();
      if (elsewhere) return this.#follow(elsewhere);
      ensure(typed === code, "wrong_code", "the code does not match the authenticator's");
    }
    await this.#pending.keep({ ...answer, confirmed: true });
    signal.throwIfAborted();
    this.#enter("connecting");
    return complete(signal, Math.max(link.expiresAt, answer.receivedAt + FRESH));
  }

  async #receiveAnswer(): Promise<string> {
    const { link } = this.#pending;
    const scope = new Scope(this.#scope.signal);
    receive({ url: inboxes(link).scanned }, scope.signal).then(
      (mark) => !scope.signal.aborted && hash(mark) === hash(scannedMark(link)) && this.#enter("scanned"),
      () => undefined,
    );
    return toBase64url(await receive({ url: inboxes(link).answer }, scope.signal).finally(() => scope.close()));
  }

  /** Watches the clock and the other tabs. It ticks, because one long timer would stand still while a laptop sleeps. */
  async #supervise(): Promise<T> {
    for (;;) {
      await sleep(0.5, this.#scope.signal);
      const elsewhere = await this.#pending.verdict();
      if (elsewhere) return this.#follow(elsewhere);
      const { answer } = this.#pending.saved;
      const deadline = answer ? answer.receivedAt + FRESH : this.#pending.link.expiresAt;
      if (!answer?.confirmed && now() >= deadline) throw ending("expired");
    }
  }

  async #follow(verdict: Verdict): Promise<T> {
    const result = verdict === "approved" ? await this.#flow.adopt() : undefined;
    if (result) return result;
    throw ending(verdict === "approved" ? "failed" : verdict);
  }

  /** Records the verdict, calls `recorded`, and then tells the authenticator. */
  async #close(verdict: Verdict, recorded?: () => void): Promise<void> {
    const { link, saved } = this.#pending;
    // A store that fails must not hide the result.
    await this.#pending.close(verdict).catch(() => undefined);
    recorded?.();
    if (verdict === "expired" && !saved.answer) return;
    const outcome =
      verdict === "approved" || verdict === "denied" ? "completed" : verdict === "cancelled" ? verdict : "failed";
    const answer = hash(fromBase64url(saved.answer?.message ?? ""));
    const message = await sealOutcome(link, saved.key, { ending: outcome, answer });
    await notify({ url: inboxes(link).outcome }, message);
    if (outcome === "completed") await acknowledge({ url: inboxes(link).answer });
  }
}

function ending(verdict: keyof typeof ENDINGS): KeysteadError {
  return new KeysteadError(verdict, ENDINGS[verdict]);
}

function deferred<T>(): { promise: Promise<T>; resolve: (value: T) => void } {
  let resolve!: (value: T) => void;
  return { promise: new Promise<T>((settle) => (resolve = settle)), resolve };
}
