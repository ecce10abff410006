// Real homeservers and authenticators, each in a folder of its own.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { signIn } from "keystead";
import { binaries, environment, startHomeserver } from "../../scripts/binaries.js";

const root = mkdtempSync(join(tmpdir(), "keystead-js-"));
process.once("exit", () => rmSync(root, { recursive: true, force: true, maxRetries: 5 }));

export const run = promisify(execFile);
export const scratch = () => mkdtempSync(join(root, "t-"));

export async function homeserver(settings = {}, firstPort = 0) {
  const folder = scratch();
  const start = (port) => startHomeserver(folder, port, { KEYSTEAD_RATE_LIMITS: "off", ...settings });
  let server = await start(firstPort);
  const { url } = server;
  return {
    url,
    folder,
    relay: `${url}/inbox`,
    stop: () => server.stop(),
    start: async () => void (server = await start(new URL(url).port)),
  };
}

/** The `keystead` binary with an empty home. Calling it resolves to its standard output. */
export function authenticator(settings = { KEYSTEAD_HOME: join(scratch(), "home"), KEYSTEAD_PASSPHRASE: "for tests" }) {
  const start = (...args) => run(join(binaries(), "keystead"), args, { env: environment(settings) });
  const keystead = async (...args) => (await start(...args)).stdout.trim();
  return Object.assign(keystead, {
    start,
    approve: (link, ...args) => keystead("approve", link, "--yes", ...args),
    sessions: async () => JSON.parse(await keystead("sessions", "--json")),
  });
}

/** An authenticator with an account at `url`. */
export async function user(url) {
  const keystead = authenticator();
  await keystead("init");
  await keystead("signup", url);
  return Object.assign(keystead, { key: (await keystead("whoami")).match(/\b[a-z\d]{52}\b/)[0] });
}

/** A session that `keystead` approved. */
export async function approved(keystead, options, ...args) {
  const request = await signIn({ app: "notes.example.com", ...options });
  try {
    return (await Promise.all([request.wait(), keystead.approve(request.link, ...args)]))[0];
  } finally {
    await request.cancel();
  }
}

/** The first match of `pattern` in what a running command prints. */
export function printed({ child }, pattern) {
  return new Promise((resolve, reject) => {
    let text = "";
    const read = (chunk) => pattern.test((text += chunk)) && resolve(text.match(pattern));
    child.stdout.on("data", read);
    child.stderr.on("data", read);
    child.on("close", () => reject(new Error(`${pattern} is not in: ${text}`)));
  });
}

/** The code that a running `keystead approve` wants typed. */
export async function typedCode(approving) {
  return (await printed(approving, /^\d{3} ?\d{3}$/m))[0];
}

export async function serve(handler) {
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, stop: () => server.close().closeAllConnections() };
}

export async function collect(iterable, count = Infinity) {
  const all = [];
  for await (const item of iterable) if (all.push(item) === count) break;
  return all;
}

export async function reaches(request, wanted) {
  for await (const state of request.states()) if (state === wanted) return;
  assert.fail(`the request ended as ${request.state} before it was ${wanted}`);
}

/** Waits for `read` to give `expected`. */
export async function eventually(read, expected) {
  for (const deadline = Date.now() + 60_000; ; await sleep(50)) {
    try {
      return assert.deepEqual(await read(), expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}
