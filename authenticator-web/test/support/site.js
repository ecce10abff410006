// A homeserver that serves the built authenticator, and the notes app that suggests it.

import { readFileSync } from "node:fs";
import { extname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { serveNotes } from "../../../sdk/js/example/serve.js";
import { binaries, environment } from "../../../sdk/js/scripts/binaries.js";
import { homeserver, run, serve } from "../../../sdk/js/test/support/stack.js";

const DIST = fileURLToPath(new URL("../../dist", import.meta.url));
const TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml" };

/** For a program that must be told its own address before it starts. */
export async function freePort() {
  const placeholder = await serve();
  placeholder.stop();
  return new URL(placeholder.url).port;
}

export async function startSite(settings) {
  const port = await freePort();
  const url = `http://auth.localhost:${port}`;
  const own = { KEYSTEAD_AUTHENTICATOR_URL: url, KEYSTEAD_AUTHENTICATOR_DIR: DIST };
  const server = await homeserver({ ...own, ...settings }, port);
  const notes = await serveNotes(server.relay, 0, url);
  return {
    url,
    server,
    notes,
    with: (fragment) => `${url}/#${new URLSearchParams(fragment)}`,
    /** The link that `invite create` shows. */
    async invite() {
      const args = ["invite", "create", "--data-dir", server.folder];
      const { stdout, stderr } = await run(join(binaries(), "keystead-homeserver"), args, { env: environment(own) });
      return (stdout + stderr).match(/http\S+#signup=\S+/)[0];
    },
    stop: () => Promise.all([notes.stop(), server.stop()]),
  };
}

/** The authenticator on a host that sends no security header at all. */
export async function staticHost() {
  const host = await serve((request, response) => {
    const name = request.url === "/" ? "index.html" : request.url.replace(/[^\w.-]/g, "");
    try {
      const body = readFileSync(join(DIST, name));
      response.writeHead(200, { "content-type": TYPES[extname(name)] ?? "application/octet-stream" }).end(body);
    } catch {
      response.writeHead(404).end();
    }
  });
  return { ...host, url: host.url.replace("127.0.0.1", "static.localhost") };
}
