import { KeysteadError, ensure, isRetryable } from "./errors.js";
import { type Json, type Send, date, maybe, number, parseJson, reaching, string, withQuery } from "./net/http.js";
import { type Abortable, Scope, backOff } from "./net/time.js";

/** Seconds of silence, three missed keep-alives, after which a stream counts as broken. */
const SILENCE = 45;
const MAX_EVENT = 64 * 1024;

/** A file was written or deleted. */
export interface FileEvent {
  /** Its place in the owner's log: pass it as `cursor` to go on after it. */
  cursor: number;
  kind: "put" | "delete";
  owner: string;
  path: string;
  at: Date;
  /** The key of the user who did it. */
  author: string | undefined;
  /** The file's new `ETag`. */
  etag: string | undefined;
}

export interface EventOptions extends Abortable {
  /** Only events for these files and folders. By default, all that the caller may read. */
  paths?: readonly string[] | undefined;
  /** Start after this event; 0 is the beginning of the log. */
  cursor?: number | undefined;
}

export interface WatchOptions extends EventOptions {
  /** Told when the stream breaks, and when it is back. No event is lost in between. */
  onConnection?: ((connected: boolean) => void) | undefined;
}

/** Live events. Leaving the loop closes the stream, and so does `close`. */
export interface Watch extends AsyncIterable<FileEvent> {
  /** Where to resume: the last event delivered, or where the stream began. */
  readonly cursor: number;
  close(): void;
}

export function toEvent(json: Json): FileEvent {
  return {
    cursor: number(json, "cursor"),
    kind: string(json, "kind") as FileEvent["kind"],
    owner: string(json, "owner"),
    path: string(json, "path"),
    at: date(json, "at"),
    author: maybe(string, json, "author"),
    etag: maybe(string, json, "etag"),
  };
}

export async function watch(send: Send, route: string, options: WatchOptions): Promise<Watch> {
  const scope = new Scope(options.signal);
  let cursor = options.cursor;
  let opened = false;

  /** Yields `undefined` once the first connection is ready, then events. */
  async function* run(): AsyncGenerator<FileEvent | undefined> {
    for (let failures = 0; ; failures++) {
      try {
        for await (const { name, data } of connect(send, withQuery(route, { cursor }), scope.signal)) {
          // Whatever the problem is, the next connection meets it as an ordinary refusal, or renews its way past it.
          if (name === "problem") break;
          if (name === "ready") {
            cursor ??= number(parseJson(data), "cursor");
            failures = 0;
            options.onConnection?.(true);
            if (!opened) yield undefined;
          } else if (name === "message") {
            const event = toEvent(parseJson(data));
            cursor = event.cursor;
            yield event;
          }
        }
        throw new KeysteadError("network", "the event stream ended", { retryable: true });
      } catch (error) {
        if (!opened || !isRetryable(error) || scope.signal.aborted) throw error;
        if (failures === 0) options.onConnection?.(false);
        await backOff(failures, error, scope.signal);
      }
    }
  }

  const source = run();
  await source.next().catch((error: unknown) => {
    scope.close();
    throw error;
  });
  opened = true;
  return {
    get cursor() {
      return cursor ?? 0;
    },
    close: () => scope.close(),
    async *[Symbol.asyncIterator]() {
      try {
        for await (const event of source) if (event) yield event;
      } catch (error) {
        options.signal?.throwIfAborted();
        if (!scope.signal.aborted) throw error;
      } finally {
        scope.close();
      }
    },
  };
}

/** The messages of one server-sent event stream. */
async function* connect(
  send: Send,
  route: string,
  parent: AbortSignal,
): AsyncGenerator<{ name: string; data: string }> {
  const scope = new Scope(parent);
  const { signal } = scope;
  try {
    scope.limit(SILENCE);
    const reader = (await send(route, { headers: { accept: "text/event-stream" }, signal })).body?.getReader();
    ensure(reader, "bad_reply", "the event stream has no body");
    const decoder = new TextDecoder();
    for (let buffer = ""; ;) {
      scope.limit(SILENCE);
      const { done, value } = await reaching(reader.read(), signal);
      // A slow consumer is not a silent server.
      scope.limit();
      if (done) return;
      const blocks = (buffer + decoder.decode(value, { stream: true })).split(/\r?\n\r?\n/);
      buffer = blocks.pop() ?? "";
      ensure(buffer.length <= MAX_EVENT, "bad_reply", "an event is too long");
      for (const block of blocks) {
        signal.throwIfAborted();
        const data = field(block, "data");
        if (data) yield { name: field(block, "event") || "message", data };
      }
    }
  } finally {
    scope.close();
  }
}

/** Splits by hand because `.` and `$` also stop at U+2028, which a file's name may hold. */
function field(block: string, name: string): string {
  return block
    .split(/\r?\n/)
    .filter((line) => line.startsWith(`${name}:`))
    .map((line) => line.slice(name.length + 1).trim())
    .join("\n");
}
