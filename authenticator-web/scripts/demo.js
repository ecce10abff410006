// `npm run demo`: a homeserver that serves the authenticator, an invite to it, and the notes app, all on loopback.

import { execFileSync } from "node:child_process";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { serveNotes } from "../../sdk/js/example/serve.js";
import { binaries, environment, startHomeserver } from "../../sdk/js/scripts/binaries.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit());

try {
  const { values } = parseArgs({
    options: {
      port: { type: "string", default: "8080" },
      "homeserver-port": { type: "string", default: "8081" },
      "data-dir": { type: "string", default: here("../.data") },
    },
  });
  const [data, port] = [resolve(values["data-dir"]), values["homeserver-port"]];
  const authenticator = `http://auth.localhost:${port}`;
  const settings = { KEYSTEAD_AUTHENTICATOR_URL: authenticator, KEYSTEAD_AUTHENTICATOR_DIR: here("../dist") };
  const homeserver = await startHomeserver(data, port, { KEYSTEAD_SIGNUP: "invite", ...settings });
  const notes = await serveNotes(`${homeserver.url}/inbox`, Number(values.port), authenticator);
  const create = ["invite", "create", "--data-dir", data];
  const options = { env: environment({}), encoding: "utf8", stdio: "pipe" };
  const invite = execFileSync(join(binaries(), "keystead-homeserver"), create, options).trim();

  console.log(`
1. Open this invite, and make an account:

     ${authenticator}/#${new URLSearchParams({ signup: homeserver.url, invite })}

2. Open the notes app at ${notes.url} and press "Open authenticator".
3. Write a note. Then revoke the app at ${authenticator} under "Manage your account".

Ctrl-C stops the demo. Its data stays in ${data}.`);
} catch (error) {
  console.error(`${error.message}\nIf a port is taken, choose others: npm run demo -- --port N --homeserver-port M`);
  process.exit(1);
}
