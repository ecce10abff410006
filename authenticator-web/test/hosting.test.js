// The authenticator as a site, and the homeserver's pages that lead to it.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { openShare, sessionFromToken } from "keystead";
import { launch, open, profile } from "../../sdk/js/test/support/browser.js";
import { collect, serve, user } from "../../sdk/js/test/support/stack.js";
import { inspect, phone, sees, text } from "./support/person.js";
import { startSite, staticHost } from "./support/site.js";

const [site, bare, browser] = [await startSite(), await staticHost(), await launch()];
after(() => Promise.all([browser.close(), site.stop(), bare.stop()]));

test("it cannot be framed, whether or not its host sends a header", async (t) => {
  const framer = await serve((_, response) =>
    response
      .setHeader("content-type", "text/html")
      .end(`<iframe src="${site.url}"></iframe><iframe src="${bare.url}"></iframe>`),
  );
  t.after(framer.stop);
  const page = await open(await profile(browser, t), framer.url);
  const [served, alone] = page.mainFrame().childFrames();
  await sees(alone, "does not run inside another page");
  assert.equal(await alone.getByRole("button").count(), 0);
  assert.match(served.url(), /^chrome-error:/);
});

test("on a bare host it loads only its own files, and its policy stops markup and other origins' script", async (t) => {
  const context = await profile(browser, t);
  const origins = new Set();
  context.on("request", (sent) => origins.add(new URL(sent.url()).origin));
  const page = await open(context, bare.url);
  await sees(page, "Create an account");
  assert.deepEqual(origins, new Set([bare.url]));
  await assert.rejects(
    page.evaluate(() => (document.body.innerHTML = "<b>")),
    /TrustedHTML/,
  );
  const blocked = page.evaluate(
    (url) =>
      new Promise((resolve) => {
        document.addEventListener(
          "securitypolicyviolation",
          ({ effectiveDirective, blockedURI }) => blockedURI.startsWith(url) && resolve(effectiveDirective),
        );
        import(`${url}/main.js`).catch(() => undefined);
      }),
    site.notes.url,
  );
  assert.match(await blocked, /^script-src/);
});

test("on plain HTTP it does not start", async (t) => {
  await sees(
    await open(await profile(browser, t), bare.url.replace("static.localhost", "plain.test")),
    "must be served over HTTPS",
  );
});

test("Chromium finds it fit to install", async (t) => {
  const page = await open(await phone(browser, t), site.url);
  const { installabilityErrors } = await (
    await page.context().newCDPSession(page)
  ).send("Page.getInstallabilityErrors");
  assert.deepEqual(
    installabilityErrors.map(({ errorId }) => errorId).filter((id) => id !== "in-incognito"),
    [],
  );
});

test("the homeserver's pages keep names as text, pass axe, and lead to the authenticator", async (t) => {
  const alice = await user(site.server.url);
  const { files } = await sessionFromToken(
    site.server.url,
    await alice("token", "create", "--name", "t", "--caps", "/:rw"),
  );
  const markup = `<img src=x onerror="window.ran=1">`;
  const mtime = new Date("2020-02-03T04:05:06Z");
  for (const folder of ["/pub/trip/", "/priv/trip/"]) {
    await files.put(`${folder}${markup}.txt`, "The plan", { mtime });
    await files.put(`${folder}photos/${"long".repeat(50)}.txt`, "");
  }
  assert.deepEqual(
    (await collect(files.list("/pub/trip/"))).map((entry) => entry.mtime),
    [mtime, undefined],
  );
  const share = (kind) => alice("share", "create", "/priv/trip/", "--kind", kind);
  const [read, join] = [await share("read"), await share("join")];
  const page = await (await phone(browser, t)).newPage();

  for (const [name, url] of Object.entries({
    public: `${site.server.url}/storage/${alice.key}/pub/trip/`,
    shared: read,
  })) {
    await page.goto(url);
    assert.ok((await text(page)).includes(markup));
    assert.deepEqual([await page.evaluate(() => window.ran), await page.locator("img").count()], [undefined, 0]);
    await inspect(page, `page-${name}`);
    await page.getByRole("link", { name: "photos" }).click();
    await sees(page, "longlong");
    await inspect(page, `page-${name}-long`);
  }
  for (const [name, url] of Object.entries({ ended: `${read}x`, missing: read.replace("?", "gone?") })) {
    assert.ok(!(await page.goto(url)).ok());
    await inspect(page, `page-${name}`);
  }
  for (const [name, url, arrival] of [
    ["home", site.server.url, "You are invited"],
    ["join", join, "The shared folder opens once"],
  ]) {
    await page.goto(url);
    await inspect(page, `page-${name}`);
    await page.locator(`a[href^="${site.url}/#"]`).click();
    await sees(page, arrival);
  }
  assert.equal(await openShare(read, { allowPrivateHosts: true }).files.text(`/priv/trip/${markup}.txt`), "The plan");
});
