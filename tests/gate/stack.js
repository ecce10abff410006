// A homeserver, the gate, nginx with the shipped snippets, and an app that knows of none of them.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { chromium } from "playwright-core";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const PATIENCE_MS = 120_000;

const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^KEYSTEAD_|_PROXY$/i.test(name)));
const folder = mkdtempSync(join(tmpdir(), "keystead-gate-"));
const children = [];
const bins = process.env.KEYSTEAD_TEST_BINS ? resolve(process.env.KEYSTEAD_TEST_BINS) : build();

function build() {
  const cargo = (...args) => execFileSync("cargo", args, { cwd: ROOT, stdio: ["ignore", "pipe", "inherit"] });
  cargo("build", "--workspace", "--bins", "--examples");
  return join(JSON.parse(cargo("metadata", "--no-deps", "--format-version=1")).target_directory, "debug");
}

function installed(...names) {
  const folders = [...process.env.PATH.split(delimiter), "/usr/sbin"];
  const found = names.flatMap((name) => folders.map((path) => join(path, name))).find(existsSync);
  if (!found) throw new Error(`these tests need ${names[0]} on the PATH`);
  return found;
}

/** Starts a program. `match` resolves to the first group of a pattern in its standard output. */
function start(program, args, more = {}) {
  const child = spawn(program, args, { env: { ...env, ...more }, stdio: ["ignore", "pipe", "pipe"], detached: true });
  const run = { child, stdout: "", stderr: "", ended: false };
  for (const stream of ["stdout", "stderr"]) child[stream].on("data", (text) => (run[stream] += text));
  run.closed = once(child, "close").then(() => (run.ended = true));
  run.until = async (find) => {
    for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(25)) {
      const [ended, found] = [run.ended, await find()];
      if (found) return found;
      if (ended || Date.now() > deadline) throw new Error(`${program} failed:\n${run.stderr}`);
    }
  };
  run.match = (pattern) => run.until(() => run.stdout.match(pattern)?.[1]);
  children.push(run);
  return run;
}

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

export async function stopAll() {
  for (const { child } of children) child.kill();
  await Promise.all(children.map((run) => run.closed));
  rmSync(folder, { recursive: true, force: true });
}

export function startHomeserver() {
  const args = ["--data-dir", join(folder, "data"), "--listen", "127.0.0.1:0", "--signup", "open"];
  return start(join(bins, "keystead-homeserver"), args).match(/listening on (\S+)\n/);
}

/** A person with a new key and an account. */
export async function newUser(homeserver) {
  const home = { KEYSTEAD_HOME: mkdtempSync(join(folder, "user-")), KEYSTEAD_PASSPHRASE: "only for this test" };
  const run = (...args) => start(join(bins, "keystead"), args, home);
  await run("init").closed;
  await run("signup", homeserver).closed;
  return {
    key: await run("whoami").match(/\b([a-z0-9]{52})\b/),
    approve: (link) => run("approve", link, "--yes").match(/^(\d{6})$/m),
    deny: (link) => run("deny", link).closed,
  };
}

/** A protected site. `seen` collects the requests that reach its app. */
export async function startSite(homeserver, allowed, flags = []) {
  const own = mkdtempSync(join(folder, "site-"));
  const [allow, secret, seen] = [join(own, "allow"), join(own, "secret"), []];
  const app = createServer(async (request, response) => {
    let body = "";
    for await (const chunk of request) body += chunk;
    seen.push({ url: request.url, method: request.method, headers: request.headers, body });
    response.setHeader("content-type", "text/html").end('<link rel="icon" href="data:,"><h1>The wiki</h1>');
  }).unref();
  const appPort = await listen(app);

  // nginx cannot take port 0, so one is borrowed until just before it starts.
  const placeholder = createServer().unref();
  const host = `127.0.0.1:${await listen(placeholder)}`;
  const url = `http://${host}`;
  writeFileSync(allow, allowed);
  const files = ["--allow", allow, "--secret-file", secret];
  const args = ["--site", url, "--relay", `${homeserver}/inbox`, "--listen", "127.0.0.1:0", ...files, ...flags];
  const gate = start(join(bins, "keystead-gate"), args, { KEYSTEAD_RATE_LIMITS: "off" });
  const temporary = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map((name) => `${name}_temp_path ${name};`);
  writeFileSync(
    join(own, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http {
      access_log off; ${temporary.join(" ")}
      upstream keystead_gate { server ${await gate.match(/listening on http:\/\/(\S+)\n/)}; }
      server {
        listen ${host};
        underscores_in_headers on;
        include "${join(ROOT, "gate/nginx/keystead-gate.conf")}";
        location / {
          include "${join(ROOT, "gate/nginx/keystead-protect.conf")}";
          proxy_set_header Host $http_host;
          proxy_pass http://127.0.0.1:${appPort};
        }
      }
    }`,
  );
  await once(placeholder.close(), "close");
  const nginx = start(installed("nginx"), ["-p", own, "-c", "nginx.conf", "-e", "stderr"]);
  await nginx.until(() => fetch(`${url}/_keystead/sign-in`).catch(() => undefined));
  return { url, host, seen, gate, allow: (text) => writeFileSync(allow, text), secret: readFileSync(secret, "utf8") };
}

export function launchBrowser() {
  return chromium.launch({
    executablePath: installed("chromium", "chromium-browser", "google-chrome"),
    // The sandbox cannot start as root.
    chromiumSandbox: process.getuid() !== 0,
    args: [
      "--disable-background-networking",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });
}
