// A homeserver that speaks HTTPS and HTTP/2 itself.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { launch, open, plainApp, profile, scan } from "./support/browser.js";
import { authenticator, homeserver, run, scratch } from "./support/stack.js";

test("over HTTP/2 a page signs in, and writes while twenty event streams are open", async (t) => {
  const folder = scratch();
  const [chain, key] = [join(folder, "chain.pem"), join(folder, "key.pem")];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test";
  const extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
  await run("openssl", [...`${request} ${extensions}`.split(" "), "-out", chain, "-keyout", key]);
  const server = await homeserver({ KEYSTEAD_TLS_CERT: chain, KEYSTEAD_TLS_KEY: key });
  const [app, browser] = [await plainApp({ relay: server.relay, caps: "/priv/notes/:rw" }), await launch()];
  const context = await profile(browser, t, { ignoreHTTPSErrors: true });
  t.after(() => Promise.all([browser.close(), app.stop(), server.stop()]));
  const keystead = authenticator({
    KEYSTEAD_HOME: join(folder, "home"),
    KEYSTEAD_PASSPHRASE: "for tests",
    SSL_CERT_FILE: chain,
  });
  await keystead("init");
  await keystead("signup", server.url);

  const page = await open(context, app.url);
  await keystead.approve(await scan(page));
  await page.getByRole("status").getByText("Signed in").waitFor();
  const heard = await page.evaluate(async () => {
    const opening = Array.from({ length: 20 }, () => session.files.watch({ paths: ["/priv/notes/"] }));
    window.watches = (await Promise.all(opening)).map((watch) => watch[Symbol.asyncIterator]());
    await session.files.put("/priv/notes/a", "over HTTP/2");
    return Promise.all(window.watches.map(async (watch) => (await watch.next()).value.path));
  });
  assert.deepEqual(heard, Array(20).fill("/priv/notes/a"));
  assert.equal(await keystead("get", "/priv/notes/a"), "over HTTP/2");

  await keystead("revoke", (await keystead.sessions())[0].id);
  const endings = await page.evaluate(() => Promise.allSettled(window.watches.map((watch) => watch.next())));
  assert.deepEqual(new Set(endings.map(({ status }) => status)), new Set(["rejected"]));
});
