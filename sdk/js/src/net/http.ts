// Turns every way in which a request can fail into a `KeysteadError`.

import { transport } from "#transport";
import { KeysteadError, ensure, printable } from "../errors.js";
import { concat, percentEncode } from "../protocol/bytes.js";
import type { Server } from "./address.js";
import type { Call } from "./call.js";
import { Scope } from "./time.js";

/** Seconds allowed to a call that carries no file. */
export const TIMEOUT = 30;
/** Room for a page of 1,000 entries with the longest paths. */
const MAX_JSON = 4 * 1024 * 1024;
/** For a problem document, or the reply to a write. */
export const MAX_SMALL = 16 * 1024;

/** A way to make requests to one server, perhaps with a credential. It resolves only to a success or a 304. */
export type Send = (route: string, call?: Call) => Promise<Response>;
export type Json = Record<string, unknown>;
export type Query = Record<string, string | number | boolean | readonly string[] | undefined>;

export function sender(server: Server): Send {
  return async (route, call = {}) => {
    const response = await reaching(transport(server, route, call), call.signal, new URL(server.url).origin);
    if (response.ok || response.status === 304) return response;
    throw await refusal(response, call.signal);
  };
}

/** Awaits network activity. The error names only the peer, since the rest of a URL may be a secret. */
export async function reaching<T>(activity: Promise<T>, signal?: AbortSignal, peer = "the server"): Promise<T> {
  try {
    return await activity;
  } catch (cause) {
    signal?.throwIfAborted();
    if (cause instanceof KeysteadError) throw cause;
    throw new KeysteadError("network", `the connection to ${peer} failed`, { retryable: true, cause });
  }
}

/** Makes a call and reads its whole reply, within bounds on size and time. */
export async function fetchBytes(
  send: Send,
  route: string,
  call: Call,
  limit: number,
  seconds = TIMEOUT,
): Promise<Uint8Array> {
  const scope = new Scope(call.signal);
  scope.limit(seconds);
  try {
    return await readBytes(await send(route, { ...call, signal: scope.signal }), limit, scope.signal);
  } finally {
    scope.close();
  }
}

/** Reads the whole reply to a call that may take long, for as long as its body keeps coming. */
export async function fetchWhole(
  send: Send,
  route: string,
  call: Call,
  limit: number,
): Promise<{ headers: Headers; bytes: Uint8Array }> {
  const scope = new Scope(call.signal);
  try {
    const response = await send(route, { ...call, signal: scope.signal });
    return {
      headers: response.headers,
      bytes: await readBytes(response, limit, scope.signal, () => scope.limit(TIMEOUT)),
    };
  } finally {
    scope.close();
  }
}

/** Gets JSON, or with `body` posts it. */
export async function fetchJson(send: Send, route: string, call: Call, body?: Json): Promise<Json> {
  const request = body ? postJson(body) : { headers: { accept: "application/json" } };
  const bytes = await fetchBytes(send, route, { ...request, ...call }, MAX_JSON);
  return parseJson(new TextDecoder().decode(bytes));
}

export function postJson(body: Json): Call {
  return { method: "POST", headers: { "content-type": "application/json" }, body: new Blob([JSON.stringify(body)]) };
}

export function parseJson(text: string): Json {
  try {
    return object(JSON.parse(text));
  } catch {
    throw new KeysteadError("bad_reply", "the server's reply is not a JSON object");
  }
}

export function object(value: unknown): Json {
  ensure(typeof value === "object" && value, "bad_reply", "the server's reply lacks an object");
  return value as Json;
}

export function string(json: Json, name: string): string {
  ensure(typeof json[name] === "string", "bad_reply", `the server's reply lacks ${name}`);
  return json[name];
}

export function number(json: Json, name: string): number {
  ensure(typeof json[name] === "number", "bad_reply", `the server's reply lacks ${name}`);
  return json[name];
}

export function date(json: Json, name: string): Date {
  return new Date(number(json, name) * 1000);
}

/** The field, read by `read`, unless it is null or absent. */
export function maybe<T>(read: (json: Json, name: string) => T, json: Json, name: string): T | undefined {
  return json[name] === null || json[name] === undefined ? undefined : read(json, name);
}

export function items(page: Json): Json[] {
  ensure(Array.isArray(page.items), "bad_reply", "the server's reply lacks items");
  return page.items.map(object);
}

export function withQuery(route: string, query: Query): string {
  const pairs = Object.entries(query).flatMap(([name, values]) =>
    values === undefined ? [] : [values].flat().map((value) => `${name}=${percentEncode(String(value), "/")}`),
  );
  return pairs.length > 0 ? route + (route.includes("?") ? "&" : "?") + pairs.join("&") : route;
}

async function readBytes(
  response: Response,
  limit: number,
  signal?: AbortSignal,
  onWait?: () => void,
): Promise<Uint8Array> {
  const reader = response.body?.getReader();
  const chunks: Uint8Array[] = [];
  if (!reader) return concat();
  for (let length = 0; ;) {
    onWait?.();
    const { done, value } = await reaching(reader.read(), signal);
    if (done) return concat(...chunks);
    chunks.push(value);
    length += value.length;
    if (length > limit) {
      await reader.cancel();
      throw new KeysteadError("bad_reply", `the server's reply is longer than ${limit} bytes`);
    }
  }
}

/** Codes for refusals without a problem document: replies to HEAD, and those of proxies. */
const BARE_CODES: Record<number, string> = {
  401: "unauthenticated",
  403: "missing_capability",
  404: "not_found",
  412: "precondition_failed",
  413: "too_large",
  429: "rate_limited",
};

/** The message of a refusal that came without a problem document. */
export function bareRefusal(status: number): string {
  return `the server answered ${status}`;
}

async function refusal(response: Response, signal?: AbortSignal): Promise<KeysteadError> {
  const { status } = response;
  const problem = await readBytes(response, MAX_SMALL, signal)
    .then((bytes) => parseJson(new TextDecoder().decode(bytes)))
    .catch((): Json => ({}));
  signal?.throwIfAborted();
  const text = (name: string): string | undefined =>
    typeof problem[name] === "string" ? printable(problem[name]) : undefined;
  const retryable = status === 408 || status === 429 || (status >= 500 && status !== 507);
  const code = text("code") ?? BARE_CODES[status] ?? (retryable ? "unavailable" : "bad_reply");
  return new KeysteadError(code, text("detail") ?? bareRefusal(status), {
    status,
    retryable,
    needed: text("needed"),
    retryAfter: Number(response.headers.get("retry-after")) || undefined,
    serverTime: Number.isSafeInteger(problem.server_time) ? (problem.server_time as number) : undefined,
  });
}
