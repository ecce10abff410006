import { KeysteadError, isRetryable } from "../errors.js";

/** Together these wait for less than two seconds, unless the server asks for more. */
const RETRIES = 3;
/** Seconds after which the caller would rather have the error. */
const RETRY_WITHIN = 20;

export interface Abortable {
  signal?: AbortSignal | undefined;
}

/** Seconds since 1970. */
export function now(): number {
  return Math.floor(Date.now() / 1000);
}

/** Calls `listener` once `signal` aborts, which may be at once. Returns the way to stop listening. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/** Stops waiting for `promise` when `signal` aborts. The work behind it goes on. */
export async function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  let release: (() => void) | undefined;
  const aborted = new Promise<never>((_, reject) => (release = onAbort(signal, () => reject(signal?.reason))));
  return Promise.race([aborted, promise]).finally(release);
}

export async function sleep(seconds: number, signal?: AbortSignal): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const elapsed = new Promise((resolve) => (timer = setTimeout(resolve, seconds * 1000)));
  await abortable(elapsed, signal).finally(() => clearTimeout(timer));
}

/** A signal that follows `parent` and can also be aborted alone. */
export class Scope extends AbortController {
  readonly #release: () => void;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(parent: AbortSignal | undefined) {
    super();
    this.#release = onAbort(parent, () => this.abort(parent?.reason));
  }

  /** Aborts with a `network` error in `seconds`, replacing any earlier limit. Without `seconds`, lifts the limit. */
  limit(seconds?: number): void {
    clearTimeout(this.#timer);
    if (seconds === undefined) return;
    const late = (): void =>
      this.abort(new KeysteadError("network", `the server was silent for ${seconds} seconds`, { retryable: true }));
    this.#timer = setTimeout(late, seconds * 1000);
  }

  close(): void {
    this.limit();
    this.#release();
    this.abort();
  }
}

/** Waits a quarter of a second after the first failure and up to 10 later, or as long as the server asked. */
export function backOff(failures: number, error: unknown, signal?: AbortSignal): Promise<void> {
  const asked = error instanceof KeysteadError ? Math.min(error.retryAfter ?? 0, 60) : 0;
  return sleep(Math.max(asked, Math.min(0.25 * 2 ** failures, 10) * (0.5 + Math.random() / 2)), signal);
}

/** Repeats `attempt` while it fails for a passing reason, until the time `deadline`. */
export function persist<T>(attempt: () => Promise<T>, signal?: AbortSignal, deadline = Infinity): Promise<T> {
  return repeat(attempt, signal, () => now() < deadline);
}

/**
 * Carries a call that someone waits for over a passing failure. If running it twice could do harm, it is repeated only
 * after a 429, which says that it did not run.
 */
export function retry<T>(attempt: () => Promise<T>, signal?: AbortSignal, isIdempotent = true): Promise<T> {
  const deadline = now() + RETRY_WITHIN;
  return repeat(
    attempt,
    signal,
    ({ status, retryAfter = 0 }, failures) =>
      (isIdempotent || status === 429) && failures < RETRIES && now() + retryAfter < deadline,
  );
}

async function repeat<T>(
  attempt: () => Promise<T>,
  signal: AbortSignal | undefined,
  goesOn: (error: KeysteadError, failures: number) => boolean,
): Promise<T> {
  for (let failures = 0; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      if (!isRetryable(error) || !goesOn(error, failures)) throw error;
      await backOff(failures, error, signal);
    }
  }
}
