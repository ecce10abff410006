import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import jsQR from "jsqr";
import { chromium } from "playwright-core";
import { PNG } from "pngjs";
import { serve } from "./stack.js";

/** The first of `names` that is on the PATH. */
export function installed(...names) {
  const found = process.env.PATH.split(delimiter)
    .flatMap((folder) => names.map((name) => join(folder, name)))
    .find(existsSync);
  assert.ok(found, `these tests need ${names[0]} on the PATH (Debian: apt-get install ${names[0]})`);
  return found;
}

export function launch(...args) {
  return chromium.launch({
    executablePath: installed("chromium", "chromium-browser"),
    // Chromium's sandbox refuses to run as root.
    chromiumSandbox: process.getuid?.() !== 0,
    args: [
      "--disable-background-networking",
      "--disable-component-update",
      "--no-proxy-server",
      // A page at plain.test is on loopback, but not in the browser's eyes.
      "--host-resolver-rules=MAP plain.test 127.0.0.1, MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
      ...args,
    ],
  });
}

/** A browser profile for one test, which fails if a page throws. */
export async function profile(browser, t, options) {
  const context = await browser.newContext(options);
  const errors = [];
  context.setDefaultTimeout(90_000);
  context.on("weberror", (error) => errors.push(error.error().message));
  t.after(async () => {
    await context.close();
    assert.deepEqual(errors, []);
  });
  return context;
}

export async function open(context, url) {
  const page = await context.newPage();
  await page.goto(url);
  return page;
}

export async function pixels(page) {
  await page.bringToFront();
  return PNG.sync.read(await page.screenshot());
}

/** What a camera pointed at the page would read, if anything. */
export async function photograph(page) {
  const { data, width, height } = await pixels(page);
  return jsQR(new Uint8ClampedArray(data), width, height, { inversionAttempts: "dontInvert" })?.data;
}

export async function scan(page) {
  await page.getByRole("img", { name: "QR code to sign in" }).waitFor();
  const link = await photograph(page);
  assert.match(link ?? "no QR could be read", /^keystead:\/\/auth\?/);
  return link;
}

/** An origin whose page has only the element and the bundle. It puts the SDK and the session on `window`. */
export function plainApp(attributes) {
  const page = `<!doctype html><meta charset="utf-8"><title>App</title>
    <keystead-sign-in></keystead-sign-in>
    <script type="module">
      import * as keystead from "/keystead.js";
      Object.assign(window, { keystead, states: [] });
      const element = document.querySelector("keystead-sign-in");
      const attributes = { ...${JSON.stringify(attributes)}, ...Object.fromEntries(new URLSearchParams(location.search)) };
      for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
      element.addEventListener("keystead-session", ({ detail }) => (window.session = detail));
      element.addEventListener("keystead-state", ({ detail }) => states.push(detail));
    </script>`;
  const script = readFileSync(new URL("../../dist/keystead.min.js", import.meta.url));
  return serve((request, response) => {
    const [type, body] = request.url === "/keystead.js" ? ["text/javascript", script] : ["text/html", page];
    response.writeHead(200, { "content-type": type }).end(body);
  });
}
