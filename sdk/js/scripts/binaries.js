// The Rust programs that the tests and the example run.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

/** The folder that holds the binaries: `KEYSTEAD_TEST_BINS`, or else where cargo has just built them. */
export function binaries() {
  if (!process.env.KEYSTEAD_TEST_BINS) {
    const cwd = fileURLToPath(new URL("../../..", import.meta.url));
    execFileSync("cargo", ["build", "--workspace", "--bins", "--examples"], { cwd, stdio: ["ignore", 2, 2] });
    const metadata = execFileSync("cargo", ["metadata", "--no-deps", "--format-version=1"], { cwd });
    process.env.KEYSTEAD_TEST_BINS = join(JSON.parse(metadata).target_directory, "debug");
  }
  return resolve(process.env.KEYSTEAD_TEST_BINS);
}

/** This process's environment without the settings of whoever runs it, which could name real servers or keys. */
export function environment(settings) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("KEYSTEAD_"));
  return { ...Object.fromEntries(inherited), ...settings };
}

/** Starts a server, and resolves once it prints a line that matches `ready`, whose first group is its URL. */
export async function startServer(program, args, env, ready = /listening on (http\S+)/) {
  const child = spawn(program, args, { env: environment(env), stdio: ["ignore", "pipe", "pipe"] });
  const exited = once(child, "close");
  const kill = () => child.kill();
  process.once("exit", kill);
  let log = "";
  child.stderr.on("data", (text) => (log = (log + text).slice(-4000)));
  const url = await new Promise((found, failed) => {
    createInterface(child.stdout).on("line", (line) => ready.test(line) && found(line.match(ready)[1]));
    exited.then(() => failed(new Error(`${program} did not start:\n${log}`)), failed);
  });
  return {
    url,
    async stop() {
      process.off("exit", kill);
      kill();
      await exited;
    },
  };
}

export function startHomeserver(folder, port, env = {}) {
  const args = ["--data-dir", folder, "--listen", `127.0.0.1:${port}`];
  return startServer(join(binaries(), "keystead-homeserver"), args, { KEYSTEAD_SIGNUP: "open", ...env });
}
