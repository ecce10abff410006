// The part of postcard that the protocol uses. Readers accept only the canonical encoding.

import { ensure } from "../errors.js";
import { concat, fromBase64url, fromUtf8, fromZbase32, toBase64url, toZbase32, utf8 } from "./bytes.js";

/** The last second of the year 9999. */
export const MAX_TIME = 253402300799;

export interface Codec<T> {
  read(reader: Reader): T;
  write(value: T): Uint8Array;
}

export type Value<C> = C extends Codec<infer T> ? T : never;
type Shape = Record<string, Codec<unknown>>;
type Fields<S extends Shape> = { [K in keyof S]: Value<S[K]> };
type Variant<V extends Record<string, Shape>> = { [K in keyof V]: { kind: K } & Fields<V[K]> }[keyof V];

export class Reader {
  rest: Uint8Array;

  constructor(bytes: Uint8Array) {
    this.rest = bytes;
  }

  take(length: number): Uint8Array {
    ensure(length <= this.rest.length, "malformed", "a message is cut short");
    const taken = this.rest.subarray(0, length);
    this.rest = this.rest.subarray(length);
    return taken;
  }
}

export function map<A, B>(inner: Codec<A>, from: (value: A) => B, to: (value: B) => A): Codec<B> {
  return { read: (reader) => from(inner.read(reader)), write: (value) => inner.write(to(value)) };
}

/** A varint of at most `max`, which is below 2^49. */
function varint(max: number): Codec<number> {
  return {
    read(reader) {
      let value = 0;
      for (let scale = 1; ; scale *= 128) {
        const [byte = 0] = reader.take(1);
        value += (byte & 127) * scale;
        ensure(value <= max && scale <= max && (byte > 0 || scale === 1), "malformed", "a number is out of range");
        if (byte < 128) return value;
      }
    },
    write(value) {
      const bytes: number[] = [];
      for (; value >= 128; value = Math.floor(value / 128)) bytes.push((value % 128) + 128);
      return Uint8Array.of(...bytes, value);
    },
  };
}

function fixed(length: number): Codec<Uint8Array> {
  return { read: (reader) => reader.take(length), write: (value) => value };
}

/** No message holds more bytes or items than this. */
const length = varint(16 * 1024);

export const time = varint(MAX_TIME);
export const bool = map(varint(1), Boolean, Number);
export const key = map(fixed(32), toZbase32, fromZbase32);
export const hash = map(fixed(32), toBase64url, fromBase64url);
export const nonce = fixed(16);
export const bytes: Codec<Uint8Array> = {
  read: (reader) => reader.take(length.read(reader)),
  write: (value) => concat(length.write(value.length), value),
};
export const str = map(bytes, fromUtf8, utf8);

/** A str that `canonicalise` accepts and leaves as it is. */
export function canonical(canonicalise: (text: string) => string): Codec<string> {
  const check = (text: string): string => {
    ensure(canonicalise(text) === text, "malformed", "a name is not in its canonical form");
    return text;
  };
  return map(str, check, check);
}

export function optional<T>(inner: Codec<T>): Codec<T | undefined> {
  return {
    read: (reader) => (bool.read(reader) ? inner.read(reader) : undefined),
    write: (value) => (value === undefined ? bool.write(false) : concat(bool.write(true), inner.write(value))),
  };
}

export function list<T>(inner: Codec<T>): Codec<T[]> {
  return {
    read: (reader) => Array.from({ length: length.read(reader) }, () => inner.read(reader)),
    write: (values) => concat(length.write(values.length), ...values.map((value) => inner.write(value))),
  };
}

export function struct<S extends Shape>(shape: S): Codec<Fields<S>> {
  const fields = Object.entries(shape);
  return {
    read: (reader) => Object.fromEntries(fields.map(([name, codec]) => [name, codec.read(reader)])) as Fields<S>,
    write: (value) => concat(...fields.map(([name, codec]) => codec.write(value[name]))),
  };
}

/** An enum without fields. */
export function choice<const K extends string>(...names: K[]): Codec<K> {
  return map(
    varint(names.length - 1),
    (index) => names[index] as K,
    (name) => names.indexOf(name),
  );
}

/** An enum with fields; `kind` names the variant. */
export function variants<V extends Record<string, Shape>>(shapes: V): Codec<Variant<V>> {
  const tag = choice(...Object.keys(shapes));
  const body = (kind: string): Codec<Fields<Shape>> => struct(shapes[kind] as Shape);
  return {
    read(reader) {
      const kind = tag.read(reader);
      return { kind, ...body(kind).read(reader) } as Variant<V>;
    },
    write: (value) => concat(tag.write(value.kind as string), body(value.kind as string).write(value)),
  };
}
