// Compiles the package, makes the single-file bundle, and holds the SDK to its size.

import { execFileSync } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { licences } from "./licences.js";

const LIMIT = 50_000;

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: "inherit" });

const sdk = await bundle("dist/index.js");
const all = await bundle("dist/bundle.js");
writeFileSync("dist/keystead.min.js", `/*! Licences: keystead.min.js.LICENSE.txt */\n${all.text}`);
writeFileSync("dist/keystead.min.js.LICENSE.txt", licences(".", all.metafile));

console.log(`sign-in and storage: ${sdk.size} bytes gzipped (limit ${LIMIT})`);
console.log(`with the element:    ${all.size} bytes gzipped`);
if (sdk.size >= LIMIT) throw new Error("sign-in and storage are over their size limit");

async function bundle(entry) {
  const { outputFiles, metafile } = await build({
    entryPoints: [entry],
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
    legalComments: "none",
    metafile: true,
    write: false,
  });
  return { text: outputFiles[0].text, size: gzipSync(outputFiles[0].contents).length, metafile };
}
