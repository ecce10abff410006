// What a person does in Chromium.

import assert from "node:assert/strict";
import { join } from "node:path";

import jsQR from "jsqr";
import { chromium } from "playwright-core";
import { PNG } from "pngjs";

import { PATIENCE_MS, installed } from "./stack.js";

export function launchBrowser() {
  return chromium.launch({
    executablePath: installed("chromium", "chromium-browser", "google-chrome"),
    // The sandbox cannot start as root.
    chromiumSandbox: process.getuid() !== 0,
    args: [
      "--disable-background-networking",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
    ],
  });
}

/** A page in a browser of its own. The test fails if it throws, or breaks its content security policy. */
export async function visit(browser, t, url, options = {}) {
  const context = await browser.newContext({ deviceScaleFactor: 2, ...options });
  context.setDefaultTimeout(PATIENCE_MS);
  const [page, faults] = [await context.newPage(), []];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Content.Security.Policy/i.test(line.text()) && faults.push(line.text()));
  t.after(() => context.close().then(() => assert.deepEqual(faults, [])));
  await page.goto(url);
  return page;
}

/** Reads the link from the screen's pixels, as a phone would. */
export async function scan(page) {
  const { data, width, height } = PNG.sync.read(await page.locator("#qr").screenshot());
  return jsQR(new Uint8ClampedArray(data), width, height).data;
}

export async function type(page, code) {
  await page.getByLabel("Six-digit code").fill(code);
  await page.keyboard.press("Enter");
}

export async function cookieOf(page) {
  return (await page.context().cookies()).map(({ name, value }) => `${name}=${value}`).join("; ");
}

export const send = (url, options) => fetch(url, { redirect: "manual", ...options });

/** Set KEYSTEAD_TEST_SCREENSHOTS to a folder to look at the pages. */
export async function picture(page, name) {
  const folder = process.env.KEYSTEAD_TEST_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`) });
}
