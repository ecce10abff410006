// `<keystead-sign-in>` and the SDK in Chromium. Links are read from screenshots, as a phone would read them.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { VerifiedApp } from "keystead/node";
import { PNG } from "pngjs";
import { launch, open, photograph, plainApp, profile, scan } from "./support/browser.js";
import { markScanned } from "./support/signer.js";
import { eventually, homeserver, scratch, serve, typedCode, user } from "./support/stack.js";

const server = await homeserver();
const alice = await user(server.url);
const { relay } = server;
const notes = await plainApp({ relay, caps: "/pub/notes/:rw,/priv/notes/:rw" });
const photos = await plainApp({ relay, caps: "/priv/photos/:rw" });
const browser = await launch();
after(async () => {
  await browser.close();
  await Promise.all([notes.stop(), photos.stop(), server.stop()]);
});

const says = (page, text) => page.getByRole("status").getByText(text).waitFor();
const button = (page, name) => page.getByRole("button", { name });
const write = (page, path) =>
  page.evaluate(
    (to) =>
      session.files.put(to, "text").then(
        () => "written",
        (error) => error.code,
      ),
    path,
  );

async function signedIn(context, url) {
  const page = await open(context, url);
  await alice.approve(await scan(page));
  await says(page, "Signed in");
  return page;
}

test("two origins in one profile each keep to their folder, and one signs out alone", async (t) => {
  const context = await profile(browser, t);
  const [first, second] = [await signedIn(context, notes.url), await signedIn(context, photos.url)];
  assert.deepEqual(
    [await write(first, "/priv/notes/a"), await write(second, "/priv/photos/a")],
    ["written", "written"],
  );
  assert.equal(await write(first, "/priv/photos/a"), "missing_capability");
  assert.equal(await write(second, "/priv/notes/a"), "missing_capability");
  assert.equal(
    await second.evaluate(() => session.files.text("/priv/notes/a").catch((e) => e.needed)),
    "/priv/notes/a:r",
  );

  const [gone, kept] = await Promise.all([first, second].map((page) => page.evaluate(() => session.grantId)));
  await first.evaluate(() => session.signOut());
  await scan(first);
  const live = (await alice.sessions()).map(({ id }) => id);
  assert.deepEqual([live.includes(gone), live.includes(kept)], [false, true]);
  await second.reload();
  await says(second, "Signed in");
  assert.equal(await write(second, "/priv/photos/b"), "written");
  assert.deepEqual(await context.cookies(), []);
});

test("a reload and a second tab resume the same QR, and share a grant under a key that cannot be read", async (t) => {
  const context = await profile(browser, t);
  const first = await open(context, notes.url);
  const link = await scan(first);
  await first.reload();
  assert.equal(await scan(first), link);
  const second = await open(context, notes.url);
  assert.equal(await scan(second), link);

  await alice.approve(link);
  for (const page of [first, second]) await says(page, "Signed in");
  for (const page of [first, second, first]) assert.equal(await write(page, "/pub/notes/tabs"), "written");
  assert.equal(await first.evaluate(() => session.grantId), await second.evaluate(() => session.grantId));
  const exported = await first.evaluate(async () => {
    const { key } = await keystead.browserStore().get(`session of ${location.host}`);
    return crypto.subtle.exportKey("pkcs8", key.secret).catch((error) => [key.secret.extractable, error.name]);
  });
  assert.deepEqual(exported, [false, "InvalidAccessError"]);
});

for (const [lack, cripple] of Object.entries({
  "Ed25519 in WebCrypto": () => {
    if (crypto.subtle) crypto.subtle.generateKey = () => Promise.reject(new DOMException("", "NotSupportedError"));
  },
  "room for a CryptoKey in IndexedDB": () => {
    const { put } = IDBObjectStore.prototype;
    IDBObjectStore.prototype.put = function (value, name) {
      if ((value.key ?? value).secret instanceof CryptoKey) throw new DOMException("", "DataCloneError");
      return put.call(this, value, name);
    };
  },
  "a way to read a CryptoKey back": () => {
    const { put } = IDBObjectStore.prototype;
    IDBObjectStore.prototype.put = function (value, name) {
      return put.call(this, (value.key ?? value).secret instanceof CryptoKey ? null : value, name);
    };
  },
})) {
  test(`a browser without ${lack} signs in too`, async (t) => {
    const context = await profile(browser, t);
    await context.addInitScript(cripple);
    const page = await signedIn(context, notes.url);
    await page.reload();
    await says(page, "Signed in");
    assert.equal(await write(page, "/pub/notes/old-browser"), "written");
    const { key } = await page.evaluate(() => keystead.browserStore().get(`session of ${location.host}`));
    assert.equal(typeof key.secret, "string");
  });
}

test("a mistake in the page shows at once, in place of the QR", async (t) => {
  const context = await profile(browser, t);
  const bare = await plainApp({ relay });
  const gone = await serve();
  gone.stop();
  t.after(bare.stop);
  for (const [attributes, complaint] of [
    [{ relay: gone.url }, "does not answer"],
    [{ relay: server.url }, "it usually ends in /inbox"],
    [{ caps: "/notes/:rw" }, '"/notes/" gives nothing'],
    [{ cpas: "" }, 'no attribute "cpas"; the name is caps'],
    [{ scope: "/pub/notes/:rw" }, 'no attribute "scope"; the name is caps'],
    [{ requirecode: "" }, "the name is require-code"],
    [{ authenticator: "http://auth.example" }, "is not an authenticator's address"],
    [{ help: "javascript:1" }, "address of a web page"],
  ]) {
    const page = await open(context, `${bare.url}/?${new URLSearchParams(attributes)}`);
    await says(page, complaint);
    assert.deepEqual(await page.evaluate(() => states), ["failed"]);
  }
  await says(await open(context, bare.url.replace("127.0.0.1", "plain.test")), "needs a page on HTTPS");
  await scan(
    await open(context, `${bare.url}/?class=a&id=b&style=&data-app=c&x-ref=d&title=e&slot=&lang=en&role=group&:user=f`),
  );
});

test("a relay may be a path on the page's own origin, and someone with no authenticator gets a link", async (t) => {
  const context = await profile(browser, t);
  await context.route(`${notes.url}/inbox/**`, (route) =>
    route.continue({ url: route.request().url().replace(notes.url, server.url) }),
  );
  const own = await open(context, `${notes.url}/?relay=/inbox&authenticator=auth.example`);
  assert.ok((await scan(own)).includes(`&relay=${notes.url}/inbox&`));
  const help = (page) => page.getByRole("link", { name: "No authenticator yet?" }).getAttribute("href");
  assert.equal(await help(own), "https://auth.example/");
  assert.equal(await help(await open(context, photos.url)), `${server.url}/`);
});

test("by keyboard, on a dark phone: copy the command, be denied, get a new QR", async (t) => {
  const permissions = ["clipboard-read", "clipboard-write"];
  const viewport = { width: 320, height: 568 };
  const page = await open(
    await profile(browser, t, { permissions, viewport, deviceScaleFactor: 2, colorScheme: "dark" }),
    notes.url,
  );
  await page.addStyleTag({ content: ":root { color-scheme: dark }" });
  const link = await scan(page);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);
  await page.keyboard.press("Tab");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await says(page, "Copied");
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), `keystead approve '${link}'`);

  await alice("deny", link);
  await says(page, "The request was denied");
  assert.equal(await photograph(page), undefined);
  await page.keyboard.press("Enter");
  assert.notEqual(await scan(page), link);
  assert.equal(await page.locator("button:focus").textContent(), "Open authenticator");
});

test("an expired QR leaves the screen, and one click brings a fresh one", async (t) => {
  const context = await profile(browser, t);
  const page = await open(context, notes.url);
  const link = await scan(page);
  await context.clock.setFixedTime(Date.now() + 301_000);
  await says(page, "This QR code has expired");
  assert.equal(await photograph(page), undefined);
  await button(page, "Show a new QR code").click();
  const fresh = await scan(page);
  assert.notEqual(fresh, link);
  // The page's clock is still five minutes fast, which the homeserver's refusal corrects.
  await alice.approve(fresh);
  await says(page, "Signed in");
});

test("a scanned request can be cancelled, and the next one can be signed by a back end", async (t) => {
  const page = await open(await profile(browser, t), photos.url);
  const link = await scan(page);
  await markScanned(link);
  await says(page, "Scanned");
  await button(page, "Cancel").click();
  await says(page, "Sign-in cancelled");
  assert.deepEqual(await page.evaluate(() => states), ["waiting", "scanned", "cancelled"]);

  const manifest = { name: "Photos", capabilities: "/priv/photos/:rw", relays: [relay] };
  const backEnd = new VerifiedApp({ app: new URL(photos.url).host, secretKey: VerifiedApp.generateKey(), manifest });
  await page.exposeFunction("sign", backEnd.sign);
  await page.locator("keystead-sign-in").evaluate((element) => void (element.sign = window.sign));
  await button(page, "Show a new QR code").click();
  assert.match(await scan(page), /\?sig=/);
});

test("the typed code is asked for again after a reload", async (t) => {
  const page = await open(await profile(browser, t), `${notes.url}/?require-code`);
  const approving = alice.start("approve", await scan(page), "--yes");
  const code = await typedCode(approving);
  const field = page.getByLabel("Type the six digits");
  await field.waitFor();
  await page.reload();
  await field.fill("12");
  await field.press("Enter");
  await says(page, "The code has six digits");
  await field.fill(code);
  await field.press("Enter");
  await says(page, "Signed in");
  await approving;
});

test("script in the app's message and in a bad attribute stays text", async (t) => {
  const markup = `<img src=x onerror="window.ran=1"><script>window.ran=1</script>'$(id)\u001b[2J`;
  const context = await profile(browser, t);
  const page = await open(context, `${notes.url}/?${new URLSearchParams({ message: markup })}`);
  const link = await scan(page);
  assert.match(link, /^[\w.~/:,%?&=-]+$/);
  const { stdout, stderr } = await alice.start("approve", link, "--yes");
  assert.ok((stdout + stderr).includes("<script>") && !(stdout + stderr).includes("\u001b[2J"));
  await says(page, "Signed in");

  await page.evaluate((caps) => document.querySelector("keystead-sign-in").setAttribute("caps", caps), markup);
  await says(page, "<img src=x");
  assert.deepEqual([await page.evaluate(() => window.ran), await page.locator("img").count()], [undefined, 0]);
});

test("stored HTML and SVG do not run on the homeserver's origin", async (t) => {
  const context = await profile(browser, t);
  const page = await signedIn(context, notes.url);
  const script = "<script>document.getElementById('text').textContent = 'ran'</script>";
  for (const [path, body] of [
    ["/pub/notes/a.html", `<!doctype html><p id="text">inert</p>${script}`],
    ["/priv/notes/a.svg", `<svg xmlns="http://www.w3.org/2000/svg"><text id="text" y="20">inert</text>${script}</svg>`],
  ]) {
    const url = await page.evaluate(
      ([to, text]) => session.files.put(to, text).then(() => session.files.url(to)),
      [path, body],
    );
    assert.equal(await (await open(context, url)).locator("#text").textContent(), "inert");
  }
});

test("uploads report progress, and tickets open an img and an EventSource", async (t) => {
  const page = await signedIn(await profile(browser, t), photos.url);
  const png = [...PNG.sync.write(new PNG({ width: 7, height: 3 }))];
  const seen = await page.evaluate(async (bytes) => {
    const { files } = session;
    const source = new EventSource(await files.eventSourceUrl("/priv/photos/"));
    await new Promise((resolve) => source.addEventListener("ready", resolve));
    source.addEventListener("message", ({ data }) => (window.changed = JSON.parse(data).path));
    let progress;
    const options = { ifNoneMatch: "*", onProgress: (latest) => (progress = latest) };
    await files.put("/priv/photos/a.png", new Uint8Array(bytes), options);
    const again = await files.put("/priv/photos/a.png", "", options).catch((error) => error.code);
    const image = Object.assign(new Image(), { src: await files.url("/priv/photos/a.png") });
    await image.decode();
    return { progress, again, width: image.naturalWidth };
  }, png);
  assert.deepEqual(seen, {
    progress: { loaded: png.length, total: png.length },
    again: "precondition_failed",
    width: 7,
  });
  await eventually(() => page.evaluate(() => window.changed), "/priv/photos/a.png");
});

test("a screenshot of the QR can be read whatever its density", async (t) => {
  const page = await open(await profile(browser, t, { viewport: { width: 400, height: 500 } }), notes.url);
  for (const length of [30, 60, 200]) {
    const message = "<".repeat(length);
    await page.locator("keystead-sign-in").evaluate((element, text) => element.setAttribute("message", text), message);
    assert.ok((await scan(page)).includes(encodeURIComponent(message)));
  }
  const path = join(scratch(), "screenshot.png");
  await page.screenshot({ path });
  await alice("approve", "--image", path, "--yes");
  await says(page, "Signed in");
});

test("stat gives a text file's size and ETag through a proxy that compresses", async (t) => {
  const proxy = await serve(({ headers }, response) => {
    const compresses = /gzip/.test(headers["accept-encoding"]);
    const file = compresses ? { etag: 'W/"a"', "content-encoding": "gzip" } : { etag: '"a"', "content-length": 900 };
    const cors = ["allow-origin", "allow-headers", "expose-headers"].map((name) => [`access-control-${name}`, "*"]);
    response.writeHead(200, { ...file, ...Object.fromEntries(cors) }).end();
  });
  t.after(proxy.stop);
  const page = await open(await profile(browser, t), notes.url);
  const stat = ([url, key]) => keystead.publicFiles(url, key).stat("/pub/a.txt");
  const { size, etag } = await page.evaluate(stat, [proxy.url, alice.key]);
  assert.deepEqual([size, etag], [900, '"a"']);
});
