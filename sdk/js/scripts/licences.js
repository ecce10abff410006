import { readFileSync, readdirSync } from "node:fs";

/** The licences of the package in `own`, and of every package that went into esbuild's `metafile`. */
export function licences(own, metafile) {
  const folders = Object.keys(metafile.inputs).flatMap(
    (path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? [],
  );
  return [...new Set([own, ...folders].map(licenceOf))].join("\n\n");
}

function licenceOf(folder) {
  const { name } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
  const files = readdirSync(folder).filter((file) => file.startsWith("LICENSE"));
  return [`==== ${name} ====`, ...files.map((file) => readFileSync(`${folder}/${file}`, "utf8"))].join("\n\n");
}
