import type { Abortable } from "./time.js";

/** What a file can be written from. */
export type Body = string | ArrayBuffer | ArrayBufferView | Blob | ReadableStream<Uint8Array>;

export interface Progress {
  /** Bytes sent so far. */
  loaded: number;
  /** Unknown for a stream. */
  total: number | undefined;
}

/** One HTTP request. A transport sends no cookies and follows no redirects. */
export interface Call extends Abortable {
  method?: string;
  headers?: Record<string, string>;
  body?: Blob | ReadableStream<Uint8Array> | undefined;
  onProgress?: ((progress: Progress) => void) | undefined;
}

export function toPayload(body: Body): Blob | ReadableStream<Uint8Array> {
  if (body instanceof ReadableStream || body instanceof Blob) return body;
  if (typeof body === "string" || body instanceof ArrayBuffer || ArrayBuffer.isView(body)) {
    return new Blob([body as BlobPart]);
  }
  // A Blob would take anything, and store "[object Object]" over the user's file.
  throw new TypeError("a body is a string, bytes, a Blob or a ReadableStream");
}
