// Node's `fetch` cannot check the address that it connects to, so this uses the layer below.

import { lookup } from "node:dns";
import http from "node:http";
import https from "node:https";
import type { LookupFunction } from "node:net";
import { pipeline } from "node:stream/promises";
import { KeysteadError } from "../errors.js";
import { type Server, isLocalhost, isPublicAddress } from "./address.js";
import type { Call } from "./call.js";
import { onAbort } from "./time.js";

/** Small enough that progress moves smoothly. */
const CHUNK = 64 * 1024;

/** Wraps a resolver so that the socket gets only addresses that were checked. */
export function publicOnly(resolve: LookupFunction): LookupFunction {
  return (hostname, options, done) =>
    resolve(hostname, options, (error, found, family) => {
      if (error) return done(error, "");
      const addresses = typeof found === "string" ? [found] : found.map(({ address }) => address);
      if (addresses.every(isPublicAddress)) return done(null, found, family);
      done(new KeysteadError("forbidden_address", `${hostname} resolves to an address that is not public`), "");
    });
}

/** The system's resolver may ask DNS for a name below `localhost`. */
const resolveName: LookupFunction = (hostname, options, done) =>
  lookup(isLocalhost(hostname) ? "localhost" : hostname, options, done);

/** A pool of its own, so that it never reuses a connection made without the check. */
const publicAgent = new https.Agent({ keepAlive: true, timeout: 5000, lookup: publicOnly(lookup) });

export function transport(server: Server, route: string, call: Call): Promise<Response> {
  const { method = "GET", body, signal } = call;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = (server.url.startsWith("https:") ? https : http).request(server.url + route, {
      method,
      headers: { ...call.headers, ...(body instanceof Blob && { "content-length": body.size }) },
      ...(server.publicOnly ? { agent: publicAgent } : { lookup: resolveName }),
    });
    // Without an argument: an error given to `destroy` can land on a pooled socket, where nothing listens for it.
    const fail = (error: unknown): void => {
      reject(error);
      request.destroy();
    };
    const release = onAbort(signal, () => fail(signal?.reason));
    request.on("close", release).on("error", reject);
    request.on("response", (reply) => {
      // A refused upload need not be sent to its end.
      reply.on("end", () => request.writableEnded || request.destroy());
      try {
        resolve(toResponse(reply, call));
      } catch (error) {
        fail(error);
      }
    });
    if (body) pipeline(chunks(body, call), request).catch(fail);
    else request.end();
  });
}

async function* chunks(body: NonNullable<Call["body"]>, { onProgress }: Call): AsyncGenerator<Uint8Array> {
  const total = body instanceof Blob ? body.size : undefined;
  let loaded = 0;
  for await (const chunk of body instanceof Blob ? body.stream() : body) {
    for (let start = 0; start < chunk.length; start += CHUNK) {
      const part = chunk.subarray(start, start + CHUNK);
      yield part;
      onProgress?.({ loaded: (loaded += part.length), total });
    }
  }
}

function toResponse(reply: http.IncomingMessage, { method, signal }: Call): Response {
  const status = reply.statusCode ?? 0;
  const headers = Object.entries(reply.headers).map(([name, value]): [string, string] => [name, String(value)]);
  if (method === "HEAD" || [204, 205, 304].includes(status)) {
    reply.resume();
    return new Response(null, { status, headers });
  }
  const source = reply[Symbol.asyncIterator]();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const { done, value } = await source.next().catch((error: unknown) => {
        throw signal?.aborted ? signal.reason : error;
      });
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: () => void reply.destroy(),
  });
  return new Response(body, { status, headers });
}
