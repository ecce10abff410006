import { ensure, hasCode, parsing, quoted } from "./errors.js";
import { type EventOptions, type FileEvent, type Watch, type WatchOptions, toEvent, watch } from "./events.js";
import { type Body, type Call, type Progress, toPayload } from "./net/call.js";
import type { Json, Query, Send } from "./net/http.js";
import {
  MAX_SMALL,
  date,
  fetchJson,
  fetchWhole,
  items,
  maybe,
  number,
  parseJson,
  string,
  withQuery,
} from "./net/http.js";
import { type Abortable, retry } from "./net/time.js";
import { hash, percentEncode, utf8 } from "./protocol/bytes.js";
import { parsePath } from "./protocol/names.js";

/** The most that is read into memory at once, since any sign-in or link can name the server. */
const MAX_WHOLE = 64 * 1024 * 1024;

/** A file, or in a shallow listing a subfolder, whose path ends in `/`. */
export interface Entry {
  path: string;
  size: number | undefined;
  etag: string | undefined;
  modifiedAt: Date | undefined;
  /** In a listing, the time that the file's author gave, if any. */
  mtime?: Date;
}

export interface Conditions extends Abortable {
  /** Fail with `precondition_failed` unless the file has this `ETag`. */
  ifMatch?: string | undefined;
  /** On a write, `*` creates but never replaces. On a read, an `ETag` that is still current gives a 304. */
  ifNoneMatch?: string | undefined;
}

export interface GetOptions extends Conditions {
  /** Bytes from `start` up to but not including `end`, as in `slice`. */
  range?: { start: number; end?: number | undefined } | undefined;
}

export interface PutOptions extends Conditions {
  /** When the content was last changed, by its author's account. */
  mtime?: Date | undefined;
  onProgress?: ((progress: Progress) => void) | undefined;
}

export interface ListOptions extends Abortable {
  /** Fold each subfolder into one entry. */
  shallow?: boolean | undefined;
  reverse?: boolean | undefined;
  /** Start after this path. */
  after?: string | undefined;
  /** Entries fetched at a time: 100 by default, at most 1,000. */
  pageSize?: number | undefined;
}

export interface TransferOptions extends Abortable {
  overwrite?: boolean | undefined;
}

/** One user's files, as far as the caller's credential reaches. A path that ends in `/` is a folder. */
export class Files {
  readonly homeserver: string;
  readonly owner: string;
  readonly #send: Send;
  readonly #urlQuery: Query | undefined;

  /**
   * @param urlQuery All that a URL needs to read these files, unless that takes a bearer.
   * @internal
   */
  constructor(homeserver: string, owner: string, send: Send, urlQuery?: Query) {
    this.homeserver = homeserver;
    this.owner = owner;
    this.#urlQuery = urlQuery;
    this.#send = (route, call) => send(withQuery(route, urlQuery ?? {}), call);
  }

  /** The reply as `fetch` gives it, with a streaming body and the `ETag` header. A refusal throws. */
  async get(path: string, options: GetOptions = {}): Promise<Response> {
    const call = conditional("GET", options);
    if (options.range) {
      const { start, end = Infinity } = options.range;
      const valid = Number.isSafeInteger(start) && start >= 0 && end > start && Math.floor(end) === end;
      ensure(valid, "malformed", "a range has whole numbers with 0 <= start < end");
      call.headers.range = `bytes=${start}-${end === Infinity ? "" : end - 1}`;
    }
    return retry(() => this.#send(this.#route(file(path)), call), call.signal);
  }

  async bytes(path: string, { signal }: Abortable = {}): Promise<Uint8Array> {
    return (await retry(() => fetchWhole(this.#send, this.#route(file(path)), { signal }, MAX_WHOLE), signal)).bytes;
  }

  async text(path: string, options: Abortable = {}): Promise<string> {
    return new TextDecoder().decode(await this.bytes(path, options));
  }

  async json(path: string, options: Abortable = {}): Promise<unknown> {
    const text = await this.text(path, options);
    return parsing(`${quoted(path)} is not JSON`, () => JSON.parse(text));
  }

  /** A file's details, or `undefined` if there is none. */
  async stat(path: string, { signal }: Abortable = {}): Promise<Entry | undefined> {
    try {
      // A server ignores `Range` on HEAD, but a browser that sends one asks for no compression, which would hide the size.
      const call = { method: "HEAD", headers: { range: "bytes=0-" }, signal };
      const { headers } = await retry(() => this.#send(this.#route(file(path)), call), signal);
      const [size, etag, modified] = ["content-length", "etag", "last-modified"].map((name) => headers.get(name));
      return {
        path,
        size: size ? Number(size) : undefined,
        // A homeserver's tags are all strong, so a weak one is the work of a proxy.
        etag: etag?.replace(/^W\//, ""),
        modifiedAt: modified ? new Date(modified) : undefined,
      };
    } catch (error) {
      if (hasCode(error, "not_found")) return undefined;
      throw error;
    }
  }

  /** Resolves once the file is on the homeserver's disk. */
  async put(path: string, body: Body, options: PutOptions = {}): Promise<{ etag: string }> {
    const call = { ...conditional("PUT", options), body: toPayload(body), onProgress: options.onProgress };
    if (options.mtime) {
      ensure(options.mtime.getTime() >= 0, "malformed", "mtime is a date from 1970 on");
      call.headers["x-oc-mtime"] = String(Math.floor(options.mtime.getTime() / 1000));
    }
    const attempt = (): Promise<{ headers: Headers }> =>
      fetchWhole(this.#send, this.#route(file(path)), call, MAX_SMALL);
    // A stream cannot be sent twice.
    const reply = call.body instanceof Blob ? retry(attempt, call.signal, isUnconditional(options)) : attempt();
    const etag = (await reply).headers.get("etag");
    ensure(etag, "bad_reply", "the server's reply lacks an ETag");
    return { etag };
  }

  async putJson(path: string, value: unknown, options: PutOptions = {}): Promise<{ etag: string }> {
    return this.put(path, JSON.stringify(value), options);
  }

  async delete(path: string, options: Omit<Conditions, "ifNoneMatch"> = {}): Promise<void> {
    let mayBeDone = false;
    const attempt = (): Promise<unknown> =>
      this.#send(this.#route(file(path)), conditional("DELETE", options)).catch((error: unknown) => {
        // The file that is missing now may have gone with a try whose reply was lost.
        if (mayBeDone && hasCode(error, "not_found")) return;
        mayBeDone ||= !hasCode(error, "rate_limited");
        throw error;
      });
    await retry(attempt, options.signal, isUnconditional(options));
  }

  /** Deletes all that is below `path`, and resolves to the number of files. */
  async deleteFolder(path: string, { signal }: Abortable = {}): Promise<number> {
    const route = `${this.#route(folder(path))}?recursive=true`;
    const call = { method: "DELETE", signal };
    const { bytes } = await retry(() => fetchWhole(this.#send, route, call, MAX_SMALL), signal, false);
    return number(parseJson(new TextDecoder().decode(bytes)), "files");
  }

  /** Copies a file to a file or a folder to a folder, atomically, and resolves to the number of files. */
  copy(from: string, to: string, options: TransferOptions = {}): Promise<number> {
    return this.#transfer("/v1/copy", from, to, options);
  }

  /** As {@link Files.copy}, and removes the source. */
  move(from: string, to: string, options: TransferOptions = {}): Promise<number> {
    return this.#transfer("/v1/move", from, to, options);
  }

  /** All that is below `path`, in byte order, fetched a page at a time. */
  async *list(path: string, options: ListOptions = {}): AsyncGenerator<Entry, void> {
    const { shallow, reverse, pageSize: limit, signal } = options;
    let cursor = options.after && `pubky://${this.owner}${parsePath(options.after)}`;
    const seen = new Set<string>();
    do {
      seen.add(hash(utf8(cursor ?? "")));
      const route = withQuery(this.#route(folder(path)), { shallow, reverse, limit, cursor });
      const page = await retry(() => fetchJson(this.#send, route, { signal }), signal);
      const next = maybe(string, page, "next");
      ensure(!next || !seen.has(hash(utf8(next))), "bad_reply", "the server's listing does not advance");
      yield* items(page).map((json) => toEntry(json, path));
      cursor = next;
    } while (cursor);
  }

  /** Past events, oldest first, up to the present. */
  async *history({ paths, cursor, signal }: EventOptions = {}): AsyncGenerator<FileEvent, void> {
    for (let more = true; more;) {
      const route = withQuery(`/v1/events/${this.owner}`, { path: paths?.map(parsePath), cursor });
      const page = await retry(() => fetchJson(this.#send, route, { signal }), signal);
      const next = number(page, "cursor");
      more = page.more === true;
      ensure(!more || next > (cursor ?? 0), "bad_reply", "the server's events do not advance");
      yield* items(page).map(toEvent);
      cursor = next;
    }
  }

  /** Resolves once the stream is open, so a listing made afterwards misses nothing. It reconnects by itself. */
  async watch(options: WatchOptions = {}): Promise<Watch> {
    return watch(this.#send, this.#streamRoute(options.paths), options);
  }

  /** A URL for `<img>` or a download. For a private file it holds a ticket that opens that file for 60 seconds. */
  async url(path: string, options: Abortable = {}): Promise<string> {
    const query = file(path).startsWith("/pub/") ? {} : await this.#pass("file", path, options);
    return this.homeserver + withQuery(this.#route(path), query);
  }

  /** A URL for `EventSource`, to be opened within 60 seconds if `path` is private. */
  async eventSourceUrl(path: string, options: Abortable = {}): Promise<string> {
    const query = parsePath(path).startsWith("/pub/") ? {} : await this.#pass("events", path, options);
    return this.homeserver + withQuery(this.#streamRoute([path]), query);
  }

  async #pass(kind: string, path: string, { signal }: Abortable): Promise<Query> {
    if (this.#urlQuery) return this.#urlQuery;
    const reply = await retry(() => fetchJson(this.#send, "/v1/tickets", { signal }, { kind, path }), signal);
    return { ticket: string(reply, "token") };
  }

  async #transfer(route: string, from: string, to: string, { overwrite, signal }: TransferOptions): Promise<number> {
    const body = { owner: this.owner, from: parsePath(from), to: parsePath(to), overwrite };
    return number(await retry(() => fetchJson(this.#send, route, { signal }, body), signal, false), "files");
  }

  #route(path: string): string {
    return `/storage/${this.owner}${percentEncode(path, "/")}`;
  }

  #streamRoute(paths: readonly string[] | undefined): string {
    return withQuery(`/v1/events/${this.owner}/stream`, { path: paths?.map(parsePath) });
  }
}

function file(path: string): string {
  ensure(!parsePath(path).endsWith("/"), "malformed", `${quoted(path)} is a folder, and this call takes a file`);
  return path;
}

function folder(path: string): string {
  ensure(parsePath(path).endsWith("/"), "malformed", `${quoted(path)} must end in /, since this call takes a folder`);
  return path;
}

function isPath(path: string): boolean {
  try {
    return parsePath(path) === path;
  } catch {
    return false;
  }
}

function conditional(method: string, options: Conditions): Call & { headers: Record<string, string> } {
  const headers: Record<string, string> = {};
  for (const [name, tag] of Object.entries({ "if-match": options.ifMatch, "if-none-match": options.ifNoneMatch })) {
    if (tag === undefined) continue;
    // An empty or null tag must not turn a conditional write into a plain one.
    ensure(/^(\*|(W\/)?"[!#-~]*")$/.test(tag), "malformed", `${name} takes * or an ETag with its quotes`);
    headers[name] = tag;
  }
  return { method, headers, signal: options.signal };
}

/** The second try of a conditional write would fail its condition if the first had arrived. */
function isUnconditional({ ifMatch, ifNoneMatch }: Conditions): boolean {
  return ifMatch === undefined && ifNoneMatch === undefined;
}

/** An app may build file names from an entry, so the server cannot name one outside the folder. */
function toEntry(json: Json, listed: string): Entry {
  const path = string(json, "path");
  ensure(
    path.startsWith(listed) && isPath(path),
    "bad_reply",
    `the server listed ${quoted(path)}, which is not in the folder`,
  );
  const mtime = maybe(date, json, "mtime");
  return {
    path,
    size: maybe(number, json, "size"),
    etag: maybe(string, json, "etag"),
    modifiedAt: maybe(date, json, "modified_at"),
    ...(mtime && { mtime }),
  };
}
