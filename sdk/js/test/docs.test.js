import assert from "node:assert/strict";
import { mkdirSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { run, scratch } from "./support/stack.js";

/** What an example may use without saying where it came from. */
const GIVEN = `
declare const app: string, relay: string, link: string, invite: string, path: string, token: string;
declare const session: import("keystead").Session;
declare const files: import("keystead").Files;
declare const element: import("keystead/element").KeysteadSignIn;
`;

function pages(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    if (/^(\.|node_modules$|target$)/.test(entry.name)) return [];
    const path = join(folder, entry.name);
    return entry.isDirectory() ? pages(path) : path.endsWith(".md") ? [path] : [];
  });
}

test("every TypeScript block in the repository's docs passes strict tsc", async () => {
  const [root, sdk] = ["../../..", ".."].map((path) => fileURLToPath(new URL(path, import.meta.url)));
  const cwd = scratch();
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(sdk, join(cwd, "node_modules/keystead"));
  for (const name of ["jose", "@types"]) symlinkSync(join(sdk, "node_modules", name), join(cwd, "node_modules", name));
  writeFileSync(join(cwd, "given.d.ts"), GIVEN);

  const blocks = pages(root).flatMap((page) => {
    const text = readFileSync(page, "utf8");
    return Array.from(text.matchAll(/^ *```(?:ts|typescript)\b.*\n([^]*?)^ *```/gm), ({ index, 1: code }) => {
      // Padded, so that an error names the line of the page.
      const before = text.slice(0, index).split("\n").length;
      const name = `${page.slice(root.length).replaceAll("/", "-")}-${before}.mts`;
      writeFileSync(join(cwd, name), "\n".repeat(before) + code);
      return name;
    });
  });
  assert.ok(blocks.length > 10);
  const flags = "--strict --noEmit --skipLibCheck --module nodenext --target es2022 --types node".split(" ");
  const tsc = join(sdk, "node_modules/typescript/bin/tsc");
  await run(process.execPath, [tsc, ...flags, "given.d.ts", ...blocks], { cwd }).catch(({ stdout, message }) =>
    assert.fail(stdout || message),
  );
});
