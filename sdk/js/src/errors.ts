/** The codes that apps usually act on. A server may send others: `docs/api.md` lists them all. */
export type ErrorCode =
  | "denied"
  | "expired"
  | "cancelled"
  | "wrong_code"
  | "network"
  | "bad_reply"
  | "forbidden_address"
  | "unsupported"
  | "signed_out"
  | "malformed"
  | "unknown_version"
  | "bad_signature"
  | "clock_skew"
  | "wrong_audience"
  | "mismatch"
  | "exceeds_authority"
  | "unlisted_key"
  | "undecryptable"
  | "unauthenticated"
  | "invalid_session"
  | "grant_revoked"
  | "device_revoked"
  | "missing_capability"
  | "not_approved"
  | "not_member"
  | "account_moved"
  | "invite_invalid"
  | "not_found"
  | "path_conflict"
  | "destination_exists"
  | "cursor_expired"
  | "precondition_failed"
  | "too_large"
  | "rate_limited"
  | "unavailable"
  | "quota_exceeded"
  | (string & {});

type Facts = Partial<Pick<KeysteadError, "retryable" | "status" | "needed" | "retryAfter" | "serverTime" | "cause">>;

/** Every failure of this package, except that an aborted call rejects with its signal's reason. */
export class KeysteadError extends Error {
  override readonly name = "KeysteadError";
  readonly code: ErrorCode;
  /** Whether the same call may succeed later. */
  readonly retryable: boolean;
  /** The HTTP status, if a server refused. */
  readonly status: number | undefined;
  /** With `missing_capability`: the capability that would allow the call. */
  readonly needed: string | undefined;
  /** Seconds that the server asks the caller to wait. */
  readonly retryAfter: number | undefined;
  /** With `clock_skew`: the server's time, in seconds since 1970. */
  readonly serverTime: number | undefined;

  constructor(code: ErrorCode, message: string, facts: Facts = {}) {
    super(message, facts.cause === undefined ? {} : { cause: facts.cause });
    this.code = code;
    this.retryable = facts.retryable ?? false;
    this.status = facts.status;
    this.needed = facts.needed;
    this.retryAfter = facts.retryAfter;
    this.serverTime = facts.serverTime;
  }
}

/** Whether `error` is a {@link KeysteadError} with one of `codes`. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): boolean {
  return error instanceof KeysteadError && codes.includes(error.code);
}

export function isRetryable(error: unknown): error is KeysteadError {
  return error instanceof KeysteadError && error.retryable;
}

export function ensure(condition: unknown, code: ErrorCode, message: string): asserts condition {
  if (!condition) throw new KeysteadError(code, message);
}

/** Runs a parser whose own errors would say little, or would quote a secret. */
export function parsing<T>(message: string, parse: () => T): T {
  try {
    return parse();
  } catch {
    throw new KeysteadError("malformed", message);
  }
}

/** Makes other people's text safe to print: no terminal escapes, line ends or direction overrides. */
export function printable(text: string): string {
  return text.slice(0, 500).replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, "\uFFFD");
}

export function quoted(text: string): string {
  return `"${printable(text)}"`;
}
