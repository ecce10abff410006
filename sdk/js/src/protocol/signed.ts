import { ensure, parsing } from "../errors.js";
import { concat, fromBase64url, hash, toBase64url, utf8 } from "./bytes.js";
import { type Codec, Reader, bytes as lengthPrefixed, map } from "./codec.js";
import { type SigningKey, sign, verify } from "./keys.js";

export const MAX_MESSAGE = 16 * 1024;
const SIGNATURE = 64;

/** A message that parsed. Nothing in it can be believed until {@link Signed.verify} passes. */
export class Signed<T> {
  readonly claims: T;
  readonly bytes: Uint8Array;

  constructor(claims: T, bytes: Uint8Array) {
    this.claims = claims;
    this.bytes = bytes;
  }

  get digest(): string {
    return hash(this.bytes.subarray(0, -SIGNATURE));
  }

  get text(): string {
    return toBase64url(this.bytes);
  }

  verify(signer: string): T {
    const good = verify(signer, this.bytes.subarray(0, -SIGNATURE), this.bytes.subarray(-SIGNATURE));
    ensure(good, "bad_signature", "a signature does not verify");
    return this.claims;
  }
}

/** One kind of signed message. As a codec, it is that message inside another. */
export interface Message<T> extends Codec<Signed<T>> {
  parse(message: Uint8Array | string): Signed<T>;
  sign(key: SigningKey, claims: T): Promise<Signed<T>>;
}

/** `purpose ‖ 00 ‖ version`, which opens all that is signed, hashed or sealed. */
export function header(purpose: string): Uint8Array {
  return utf8(`keystead/${purpose}\0\x01`);
}

/** The codec of a message that stands in an unsigned one, where its own fault is told. */
export function enclosed<T>(kind: Message<T>): Codec<Signed<T>> {
  return map(lengthPrefixed, kind.parse, (signed) => signed.bytes);
}

export function message<T>(purpose: string, fields: Codec<T>): Message<T> {
  const opening = header(purpose);
  const parse = (input: Uint8Array | string): Signed<T> => {
    const bytes = typeof input === "string" ? fromBase64url(input) : input;
    const reader = new Reader(bytes);
    const purposeMatches = reader.take(opening.length - 1).every((byte, index) => byte === opening[index]);
    ensure(purposeMatches && bytes.length <= MAX_MESSAGE, "malformed", `a message is not a valid ${purpose}`);
    ensure(reader.take(1)[0] === 1, "unknown_version", `the ${purpose} has an unknown version`);
    const claims = fields.read(reader);
    ensure(reader.rest.length === SIGNATURE, "malformed", `the ${purpose} has the wrong length`);
    return new Signed(claims, bytes);
  };
  return {
    ...map(
      lengthPrefixed,
      (bytes) => parsing(`a nested ${purpose} cannot be read`, () => parse(bytes)),
      (signed) => signed.bytes,
    ),
    parse,
    async sign(key, claims) {
      const body = concat(opening, fields.write(claims));
      return new Signed(claims, concat(body, await sign(key, body)));
    },
  };
}
