import { randomUUID } from "node:crypto";
import { mkdir, open, readFile, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { parsing } from "../errors.js";
import { percentEncode } from "../protocol/bytes.js";
import type { Store } from "../store.js";

/** A store of JSON files in `folder`, readable only by their owner and replaced atomically. */
export function fileStore(folder: string): Store {
  const pathOf = (name: string): string => join(folder, `${percentEncode(name.replaceAll(" ", "-"))}.json`);
  return {
    async get(name) {
      const text = await readFile(pathOf(name), "utf8").catch((error: NodeJS.ErrnoException) => {
        if (error.code !== "ENOENT") throw error;
      });
      return text === undefined ? undefined : parsing(`${pathOf(name)} is not JSON`, () => JSON.parse(text.trim()));
    },
    async set(name, value) {
      await mkdir(folder, { recursive: true, mode: 0o700 });
      const temporary = join(folder, `${randomUUID()}.tmp`);
      const file = await open(temporary, "wx", 0o600);
      try {
        await file.writeFile(JSON.stringify(value));
        await file.sync();
        await file.close();
        await rename(temporary, pathOf(name));
      } catch (error) {
        await file.close();
        await rm(temporary, { force: true });
        throw error;
      }
    },
    delete: (name) => rm(pathOf(name), { force: true }),
  };
}
