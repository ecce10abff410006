// A homeserver, the gate, the proxies with the shipped snippets, and an app that knows of none of them.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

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

export function installed(...names) {
  const folders = [...process.env.PATH.split(delimiter), "/usr/sbin"];
  const found = names.flatMap((name) => folders.map((path) => join(path, name))).find(existsSync);
  if (!found) throw new Error(`these tests need ${names[0]} on the PATH`);
  return found;
}

/** Starts a program. `match` resolves to the first group of a pattern in its standard output. */
export function start(program, args, more = {}) {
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

/** For a program that cannot take port 0, or must be told its own address. */
export async function freePort() {
  const placeholder = createServer();
  const port = await listen(placeholder);
  await once(placeholder.close(), "close");
  return port;
}

export const scratch = () => mkdtempSync(join(folder, "own-"));

/** Resolves once the running program answers at `url`. */
export const answering = (run, url) => run.until(() => fetch(url, { redirect: "manual" }).catch(() => undefined));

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
    run,
    deny: (link) => run("deny", link).closed,
  };
}

/** An app that shows "The wiki". `seen` collects the requests that reach it. */
export async function startApp() {
  const seen = [];
  const app = createServer(async (request, response) => {
    let body = "";
    for await (const chunk of request) body += chunk;
    seen.push({ url: request.url, method: request.method, headers: request.headers, body });
    response.setHeader("content-type", "text/html").end('<link rel="icon" href="data:,"><h1>The wiki</h1>');
  }).unref();
  return { port: await listen(app), seen };
}

/** The gate, with each of `lists`, such as `allow`, in a file that `write` replaces. */
export async function startGate(homeserver, site, lists, flags) {
  const own = scratch();
  const write = (name, text) => writeFileSync(join(own, name), text);
  const files = Object.entries(lists).flatMap(([name, text]) => (write(name, text), [`--${name}`, join(own, name)]));
  const args = ["--site", site, "--relay", `${homeserver}/inbox`, ...files, ...flags];
  const run = start(join(bins, "keystead-gate"), args, { KEYSTEAD_RATE_LIMITS: "off" });
  return Object.assign(run, { write, address: await run.match(/listening on http:\/\/(\S+)\n/) });
}

/** A protected site. `lists` may be an allow-list alone. */
export async function startSite(homeserver, lists, flags = [], proxy = nginx) {
  const [own, app, host] = [scratch(), await startApp(), `127.0.0.1:${await freePort()}`];
  const [url, secret] = [`http://${host}`, join(own, "secret")];
  const all = [...flags, "--listen", "127.0.0.1:0", "--secret-file", secret];
  const gate = await startGate(homeserver, url, typeof lists === "string" ? { allow: lists } : lists, all);
  await answering(proxy(own, host, gate.address, `127.0.0.1:${app.port}`), `${url}/_keystead/sign-in`);
  const allow = (text) => gate.write("allow", text);
  return { url, host, seen: app.seen, gate, allow, secret: readFileSync(secret, "utf8") };
}

export function nginx(own, host, gate, app) {
  const temporary = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map((name) => `${name}_temp_path ${name};`);
  const include = (name) => `include "${join(ROOT, `gate/nginx/keystead-${name}.conf`)}";`;
  const protect = `${include("protect")} proxy_set_header Host $http_host; proxy_pass http://${app};`;
  writeFileSync(
    join(own, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http {
      access_log off; ${temporary.join(" ")}
      upstream keystead_gate { server ${gate}; }
      server {
        listen ${host};
        underscores_in_headers on;
        ${include("gate")} ${include("well-known")}
        location / { ${protect} }
      }
    }`,
  );
  return start(installed("nginx"), ["-p", own, "-c", "nginx.conf", "-e", "stderr"]);
}

/** Runs the recipe of the manual, less its TLS and all that would reach a public host. */
export function caddy(own, host, gate, app) {
  const recipe = readFileSync(join(ROOT, "docs/forward-auth.md"), "utf8").match(/```caddyfile\n([^`]*)/)[1];
  const adapted = recipe
    .replace("/etc/caddy", join(ROOT, "gate/caddy"))
    .replace("wiki.example.com {", `http://${host} {\nbind 127.0.0.1`)
    .replaceAll("127.0.0.1:6287", gate)
    .replaceAll("127.0.0.1:3000", app);
  writeFileSync(join(own, "Caddyfile"), `{\nadmin off\nauto_https off\nocsp_stapling off\n}\n${adapted}`);
  const homes = { HOME: own, XDG_CONFIG_HOME: own, XDG_DATA_HOME: own };
  return start(installed("caddy"), ["run", "--config", join(own, "Caddyfile")], homes);
}
