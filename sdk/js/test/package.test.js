import assert from "node:assert/strict";
import { cpSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { homeserver, printed, run, scratch, user } from "./support/stack.js";

const SOURCE = `
import { type Session, signIn } from "keystead";
import { fileStore } from "keystead/node";
import "keystead/element";
import "keystead/signer";

const request = await signIn({ app: "example.com", relay: "RELAY", capabilities: "/pub/a/:rw", store: fileStore("state") });
console.log(request.link);
const session: Session = await request.wait();
await session.files.put("/pub/a/hello.txt", "from the tarball");
console.log(await session.files.text("/pub/a/hello.txt"));
`;

test("the tarball installs, type-checks and signs in outside the checkout, and the process then exits", async (t) => {
  const server = await homeserver();
  t.after(server.stop);
  const alice = await user(server.url);
  const [sdk, cwd] = [fileURLToPath(new URL("..", import.meta.url)), scratch()];

  // In a copy of the folder, with nothing of the repository around it.
  const copy = join(scratch(), "a/b");
  cpSync(sdk, copy, { recursive: true, filter: (path) => !/^(node_modules|dist|example)/.test(relative(sdk, path)) });
  symlinkSync(join(sdk, "node_modules"), join(copy, "node_modules"));
  await run("npm", ["pack", "--pack-destination", cwd], { cwd: copy });
  const [tarball] = readdirSync(cwd);
  writeFileSync(join(cwd, "package.json"), '{"type":"module","private":true}');
  await run("npm", ["install", "--prefer-offline", "--no-audit", "--no-fund", `./${tarball}`], { cwd });
  const installed = readdirSync(join(cwd, "node_modules/keystead"));
  assert.deepEqual(installed, ["LICENSE-APACHE", "LICENSE-MIT", "README.md", "dist", "package.json"]);

  writeFileSync(join(cwd, "app.ts"), SOURCE.replace("RELAY", server.relay));
  const tsc = join(sdk, "node_modules/typescript/bin/tsc");
  await run(process.execPath, [tsc, "--strict", "--module", "nodenext", "--target", "es2022", "app.ts"], { cwd });
  const app = run(process.execPath, ["app.js"], { cwd });
  t.after(() => app.child.kill());
  const [, link] = await printed(app, /(keystead:\S+)\n/);
  await alice.approve(link);
  assert.deepEqual(await app, { stdout: `${link}\nfrom the tarball\n`, stderr: "" });
});
