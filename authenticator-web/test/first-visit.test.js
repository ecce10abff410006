// From an invite to a revocation, with no terminal.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { launch as launchByBidi } from "puppeteer-core";
import { installed, launch, open, pixels } from "../../sdk/js/test/support/browser.js";
import { printed, scratch } from "../../sdk/js/test/support/stack.js";
import {
  PASSPHRASE,
  addPasskeys,
  commandLine,
  createAccount,
  inspect,
  phone,
  press,
  sees,
  text,
} from "./support/person.js";
import { freePort, startSite } from "./support/site.js";

const site = await startSite({ KEYSTEAD_SIGNUP: "invite" });
after(site.stop);

/** Writes what is on the page as the one frame of a video, in grey, for Chromium's fake camera. */
async function film(page, path) {
  const { data, width, height } = await pixels(page);
  const luma = Uint8Array.from({ length: width * height }, (_, at) => data[at * 4 + 1]);
  const header = `YUV4MPEG2 W${width} H${height} F10:1 Ip A1:1 C420jpeg\nFRAME\n`;
  writeFileSync(path, Buffer.concat([Buffer.from(header), luma, Buffer.alloc(luma.length / 2, 128)]));
}

test("in Chromium: an invite, a passkey, the camera, a note and a revocation", async (t) => {
  const video = join(scratch(), "camera.y4m");
  writeFileSync(video, "");
  const browser = await launch("--use-fake-device-for-media-stream", `--use-file-for-fake-video-capture=${video}`);
  const [own, laptop] = [
    await phone(browser, t, { permissions: ["camera"] }),
    await phone(browser, t, { viewport: { width: 1100, height: 760 } }),
  ];
  t.after(() => browser.close());
  const notes = await open(laptop, site.notes.url);
  const code = await notes.locator("[part=request-code]").filter({ hasText: "-" }).textContent();

  const page = await open(own, await site.invite());
  const passkeys = await addPasskeys(page);
  await sees(page, "You are invited");
  assert.equal(page.url(), `${site.url}/`);
  const phrase = await createAccount(page, inspect);
  await sees(page, "A passkey keeps the key locked");
  await inspect(page, "protect");
  await press(page, "Use a passkey");
  await sees(page, "Your account");
  await inspect(page, "home");

  await film(page, video);
  await press(page, "Scan a QR code");
  await page.waitForFunction(() => document.querySelector("video").videoWidth > 0);
  await inspect(page, "camera");
  await press(page, "Close");

  await film(notes, video);
  await page.evaluate(() => {
    const { getUserMedia } = navigator.mediaDevices;
    navigator.mediaDevices.getUserMedia = async (wanted) =>
      (window.camera = await getUserMedia.call(navigator.mediaDevices, wanted));
  });
  await press(page, "Scan a QR code");
  await sees(page, "asks to sign in to your account");
  await sees(notes, "Scanned");
  assert.equal(await page.evaluate(() => window.camera.active), false);
  for (const said of [code, "Unverified", "Keep your notes on your homeserver", "/priv/notes/:rw", "90 days"]) {
    assert.ok((await text(page)).includes(said), said);
  }
  await inspect(page, "prompt");
  await press(page, "Approve");
  await sees(page, "The app collected the answer");
  assert.equal(passkeys.uses, 1);
  await inspect(page, "approved");

  await press(notes, "New note");
  await notes.getByLabel("Title").fill("From a phone");
  await press(notes, "Save");
  await notes.locator("#saved", { hasText: "Saved" }).waitFor();
  const keystead = await commandLine(phrase, site.server.url);
  const [note] = JSON.parse(await keystead("ls", "/priv/notes/", "--json"));
  assert.match(await keystead("get", note.path), /From a phone/);

  await press(page, "Done");
  await press(page, "Manage your account");
  await sees(page, "Access given");
  assert.match(await text(page), /\d+ bytes of .* used/);
  await inspect(page, "manage");
  await press(page, `Revoke ${new URL(site.notes.url).host}`);
  await inspect(page, "revoke");
  await press(page, /^Revoke$/);
  await sees(page, "No app is signed in");
  await sees(notes, "Access has ended");
});

/** Firefox's own traffic goes to a proxy where nothing listens. It never sends loopback through one. */
async function firefox() {
  const extraPrefsFirefox = {
    "network.proxy.type": 1,
    "network.proxy.socks": "127.0.0.1",
    "network.proxy.socks_port": Number(await freePort()),
    "network.proxy.socks_remote_dns": true,
    "network.proxy.socks5_remote_dns": true,
    "network.proxy.failover_direct": false,
    "network.proxy.allow_bypass": false,
    "network.captive-portal-service.enabled": false,
    "network.connectivity-service.enabled": false,
    "network.dns.disablePrefetch": true,
    "network.trr.mode": 5,
  };
  return launchByBidi({
    browser: "firefox",
    executablePath: installed("firefox-esr", "firefox"),
    extraPrefsFirefox,
  });
}

test("in Firefox, through `npm run demo`: the same with a passphrase and a pasted link", async (t) => {
  const ports = ["--port", "0", "--homeserver-port", await freePort(), "--data-dir", scratch()];
  const child = spawn(process.execPath, [fileURLToPath(new URL("../scripts/demo.js", import.meta.url)), ...ports]);
  t.after(() => child.kill());
  const [, invite, notesUrl] = await printed({ child }, /(http\S+#signup=\S+)[^]*notes app at (\S+) /);
  const browser = await firefox();
  t.after(() => browser.close());
  const [notes, page] = [await browser.newPage({ type: "window" }), await browser.newPage({ type: "window" })];
  const showing = async (tab, words) => {
    await tab.bringToFront();
    await tab.waitForFunction(
      (wanted) => document.body.innerText.includes(wanted),
      { polling: 100, timeout: 60_000 },
      words,
    );
  };
  const click = async (tab, label) => {
    await showing(tab, label);
    await tab.locator(`::-p-xpath((//button[contains(., "${label}")])[last()])`).click();
  };
  const unlock = async () => {
    await page.locator("dialog input").fill(PASSPHRASE.normalize("NFD"));
    await click(page, "Unlock");
  };

  await page.goto(invite);
  await click(page, "Create an account");
  await click(page, "Continue");
  await showing(page, "Write down");
  const words = await page.$$eval("li", (items) => items.map((item) => item.textContent));
  await click(page, "I have written them down");
  for (const field of await page.$$("label:not([hidden]) input")) {
    await field.type(words[(await field.evaluate((it) => it.parentNode.textContent)).match(/\d+/) - 1]);
  }
  await click(page, "Create account");
  await click(page, "Use a passphrase instead");
  for (const field of await page.$$("input")) await field.type(PASSPHRASE);
  await click(page, "Save");
  await showing(page, "Or paste a link");

  await notes.goto(notesUrl);
  await notes.waitForSelector(">>> .qr");
  const command = await notes.$eval(">>> .command", (field) => field.value);
  await page.bringToFront();
  await page.locator("form input").fill(command);
  await page.keyboard.press("Enter");
  await click(page, "Approve");
  await unlock();
  await showing(page, "The app collected the answer");

  await click(notes, "New note");
  await notes.type("#title", "From Firefox");
  await notes.click("#save");
  await showing(notes, "Saved");

  await click(page, "Done");
  await click(page, "Manage your account");
  await unlock();
  await page.locator(`[aria-label="Revoke ${new URL(notesUrl).host}"]`).click();
  await click(page, "Revoke");
  await showing(page, "No app is signed in");
  await showing(notes, "Access has ended");
});
