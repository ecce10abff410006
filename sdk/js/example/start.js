// `npm run example`: a homeserver, an identity to try it with, and the notes app, all on loopback.

import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { binaries, environment, startHomeserver } from "../scripts/binaries.js";
import { serveNotes } from "./serve.js";

const { values } = parseArgs({
  options: {
    port: { type: "string", default: "8080" },
    "homeserver-port": { type: "string", default: "8081" },
    "data-dir": { type: "string", default: fileURLToPath(new URL(".data", import.meta.url)) },
  },
});

for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit());

try {
  const data = resolve(values["data-dir"]);
  const homeserver = await startHomeserver(join(data, "homeserver"), values["homeserver-port"]);
  const identity = { KEYSTEAD_HOME: join(data, "authenticator"), KEYSTEAD_PASSPHRASE: "only for the example" };
  const keystead = (...args) =>
    execFileSync(join(binaries(), "keystead"), args, { env: environment(identity), stdio: "pipe" });
  if (!existsSync(identity.KEYSTEAD_HOME)) keystead("init");
  // On later starts this only tells the authenticator where the homeserver now listens.
  keystead("signup", "--replace", homeserver.url);
  const notes = await serveNotes(`${homeserver.url}/inbox`, Number(values.port));

  const quote = (text) => `'${text.replaceAll("'", String.raw`'\''`)}'`;
  const settings = Object.entries(identity).map(([name, value]) => `${name}=${quote(value)}`);
  console.log(`
1. Make a second terminal the authenticator of the example's identity:

     export PATH=${quote(binaries())}:"$PATH" ${settings.join(" ")}

2. Open ${notes.url} and press "Copy command".
3. Paste the command into that terminal.

"keystead sessions" then lists the app, and "keystead revoke ID" signs it out. Ctrl-C stops the example.`);
} catch (error) {
  console.error(`${error.message}\nIf a port is taken, choose others: npm run example -- --port N --homeserver-port M`);
  process.exit(1);
}
