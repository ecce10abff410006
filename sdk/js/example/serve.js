// Serves the app's static files. It has no back end: any static host would do.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

// `connect-src` is open because each user brings a homeserver of their own.
const POLICY = "default-src 'self'; connect-src *; base-uri 'none'; require-trusted-types-for 'script'";

export async function serveNotes(relay, port, authenticator = "") {
  const path = (name) => fileURLToPath(new URL(name, import.meta.url));
  const script = await build({ entryPoints: [path("main.ts")], bundle: true, format: "esm", write: false });
  const page = readFileSync(path("index.html"), "utf8")
    .replace("{{relay}}", relay)
    .replace("{{authenticator}}", authenticator);
  const files = new Map([
    ["/", ["text/html", page]],
    ["/style.css", ["text/css", readFileSync(path("style.css"))]],
    ["/icon.svg", ["image/svg+xml", readFileSync(path("icon.svg"))]],
    ["/main.js", ["text/javascript", script.outputFiles[0].text]],
  ]);
  const server = createServer((request, response) => {
    const [type, body] = files.get(request.url.split("?")[0]) ?? [];
    if (!type) return void response.writeHead(404).end();
    response.writeHead(200, { "content-type": `${type}; charset=utf-8`, "content-security-policy": POLICY }).end(body);
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, stop: () => server.close().closeAllConnections() };
}
