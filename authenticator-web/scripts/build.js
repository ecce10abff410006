// Writes the site to `dist/`, and holds it to its size.

import { cpSync, readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { licences } from "../../sdk/js/scripts/licences.js";

const LIMIT = 150_000;

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
cpSync("public", "dist", { recursive: true });
const { metafile } = await build({
  entryPoints: ["src/main.ts"],
  outdir: "dist",
  bundle: true,
  splitting: true,
  minify: true,
  format: "esm",
  target: "es2022",
  legalComments: "none",
  banner: { js: "/*! Licences: licences.txt */" },
  metafile: true,
});
writeFileSync("dist/licences.txt", licences("../sdk/js", metafile));

const gzipped = (isCounted) =>
  readdirSync("dist")
    .filter(isCounted)
    .reduce((sum, name) => sum + gzipSync(readFileSync(`dist/${name}`)).length, 0);
const size = gzipped((name) => !/^(scanner|licences)/.test(name));
console.log(`the authenticator:   ${size} bytes gzipped (limit ${LIMIT})`);
console.log(`its scanner:         ${gzipped((name) => name.startsWith("scanner"))} bytes gzipped`);
if (size >= LIMIT) throw new Error("the authenticator is over its size limit");
