import type { Server } from "./address.js";
import type { Call } from "./call.js";
import { onAbort } from "./time.js";

export async function transport(server: Server, route: string, call: Call): Promise<Response> {
  const url = server.url + route;
  // Browsers stream uploads only over HTTP/2, and not all of them do.
  const body = call.body instanceof ReadableStream ? await new Response(call.body).blob() : call.body;
  if (body && call.onProgress && typeof XMLHttpRequest !== "undefined") return upload(url, call, body);
  const response = await fetch(url, {
    method: call.method ?? "GET",
    headers: call.headers ?? {},
    body: body ?? null,
    signal: call.signal ?? null,
    cache: "no-store",
    credentials: "omit",
    redirect: "error",
    referrerPolicy: "no-referrer",
  });
  if (body) call.onProgress?.({ loaded: body.size, total: body.size });
  return response;
}

/** `fetch` cannot report how much it has sent. */
function upload(url: string, call: Call, body: Blob): Promise<Response> {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open(call.method ?? "PUT", url);
    for (const [name, value] of Object.entries(call.headers ?? {})) request.setRequestHeader(name, value);
    request.upload.addEventListener("progress", ({ loaded }) => call.onProgress?.({ loaded, total: body.size }));
    request.addEventListener("loadend", () => {
      release();
      if (request.status < 200 || request.status > 599) return reject(new Error("the upload broke off"));
      const lines = request.getAllResponseHeaders().matchAll(/^([^:\n]+): (.*)$/gm);
      const headers = Array.from(lines, ([, name = "", value = ""]): [string, string] => [name, value]);
      resolve(new Response(request.responseText || null, { status: request.status, headers }));
    });
    const release = onAbort(call.signal, () => request.abort());
    call.signal?.throwIfAborted();
    request.send(body);
  });
}
