// What a person does with the authenticator in Chromium.

import assert from "node:assert/strict";
import { join } from "node:path";
import axe from "axe-core";
import { signIn } from "keystead";
import { open, profile } from "../../../sdk/js/test/support/browser.js";
import { authenticator } from "../../../sdk/js/test/support/stack.js";

export const PASSPHRASE = "mañana by the harbour";
const PHONE = { width: 390, height: 844 };

export const text = (page) => page.locator("body").innerText();
export const press = (page, name) =>
  explained(
    page,
    page.bringToFront().then(() => page.getByRole("button", { name }).last().click()),
  );
export const sees = (page, words) => explained(page, page.getByText(words).filter({ visible: true }).first().waitFor());

function explained(page, step) {
  return step.catch(async (cause) => {
    throw new Error(`${cause.message}\nThe page says: ${await text(page)}`, { cause });
  });
}

/** A phone's browser. The test fails if a page throws or breaks its content security policy. */
export async function phone(browser, t, options) {
  const context = await profile(browser, t, { viewport: PHONE, ...options });
  const breaches = [];
  context.setDefaultTimeout(45_000);
  context.on("console", (line) => /Content.Security.Policy|Trusted/i.test(line.text()) && breaches.push(line.text()));
  t.after(() => assert.deepEqual(breaches, []));
  return context;
}

/** Gives the page a virtual passkey provider, which counts how often it is asked. */
export async function addPasskeys(page, options) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("WebAuthn.enable");
  const { authenticatorId } = await devtools.send("WebAuthn.addVirtualAuthenticator", {
    options: {
      protocol: "ctap2",
      ctap2Version: "ctap2_1",
      transport: "internal",
      hasResidentKey: true,
      hasUserVerification: true,
      isUserVerified: true,
      hasPrf: true,
      ...options,
    },
  });
  const passkeys = {
    uses: 0,
    recognise: (isUserVerified) => devtools.send("WebAuthn.setUserVerified", { authenticatorId, isUserVerified }),
  };
  devtools.on("WebAuthn.credentialAsserted", () => passkeys.uses++);
  return passkeys;
}

/** From the welcome screen to the choice of a lock. Resolves to the phrase. */
export async function createAccount(page, check = async () => {}) {
  await check(page, "welcome");
  await press(page, "Create an account");
  await check(page, "create");
  await press(page, "Continue");
  await sees(page, "Write down your recovery phrase");
  const words = await page.getByRole("listitem").allTextContents();
  await check(page, "phrase");
  await press(page, "I have written them down");
  await check(page, "check");
  await typeWords(page, words);
  return words.join(" ");
}

export async function typeWords(page, words) {
  for (const label of await page.locator("label", { hasText: "Word" }).all()) {
    await label.locator("input").fill(` ${words[(await label.innerText()).match(/\d+/) - 1].toUpperCase()} `);
  }
  await press(page, "Create account");
}

export async function choosePassphrase(page) {
  await page.getByLabel("New passphrase").fill(PASSPHRASE);
  await page.getByLabel("Once more").fill(PASSPHRASE);
  await press(page, "Save");
}

export async function givePassphrase(page, passphrase = PASSPHRASE) {
  await page.getByRole("dialog").getByLabel("Passphrase").fill(passphrase);
  await press(page, "Unlock");
}

/** A new account on a new phone, whose key is under a passkey unless `lock` is `passphrase`. */
export async function newcomer(browser, t, site, lock = "passkey") {
  const page = await open(await phone(browser, t), site.with({ signup: site.server.url }));
  const passkeys = await addPasskeys(page);
  const phrase = await createAccount(page);
  await press(page, `Use a ${lock}`);
  if (lock === "passphrase") await choosePassphrase(page);
  await sees(page, "Scan a QR code");
  return { page, passkeys, phrase };
}

/** The `keystead` command, restored from a phrase. */
export async function commandLine(phrase, homeserver) {
  const keystead = authenticator();
  const restoring = keystead.start("restore");
  restoring.child.stdin.end(phrase);
  await restoring;
  await keystead("signup", homeserver);
  return Object.assign(keystead, { key: (await keystead("whoami")).match(/\b[a-z\d]{52}\b/)[0] });
}

export async function paste(page, link) {
  if (await page.getByRole("button", { name: "Close" }).isVisible()) await press(page, "Close");
  await page.getByLabel("Or paste a link").fill(link);
  await page.keyboard.press("Enter");
}

/** An app's request, made under Node. */
export async function request(t, site, options) {
  const asking = await signIn({
    app: "notes.example",
    relay: site.server.relay,
    capabilities: "/pub/notes/:rw",
    ...options,
  });
  t.after(() => asking.cancel());
  return asking;
}

/**
 * Requires that the screen fits a phone, and that axe finds nothing serious on it in either theme. Set
 * KEYSTEAD_TEST_SCREENSHOTS to a folder to look at it too.
 */
export async function inspect(page, name) {
  await page.getByRole("heading").first().waitFor();
  await page.locator("button:disabled").waitFor({ state: "detached" });
  await page.evaluate(axe.source);
  // Where a page sets no background, axe assumes white, though the browser paints the theme's.
  await page.evaluate(() => {
    const isBare = [document.body, document.documentElement].every(
      (it) => getComputedStyle(it).backgroundColor === "rgba(0, 0, 0, 0)",
    );
    if (isBare) document.documentElement.style.background = "Canvas";
  });
  for (const colorScheme of ["dark", "light"]) {
    await page.emulateMedia({ colorScheme, reducedMotion: "reduce" });
    const { violations } = await page.evaluate(() => window.axe.run({ preload: false, resultTypes: ["violations"] }));
    const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
    assert.deepEqual(
      serious.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${name}, ${colorScheme}, ${id}: ${html}`)),
      [],
    );
    const folder = process.env.KEYSTEAD_TEST_SCREENSHOTS;
    for (const [size, viewport] of folder
      ? Object.entries({ desktop: { width: 1280, height: 800 }, phone: PHONE })
      : []) {
      await page.setViewportSize(viewport);
      await page.screenshot({ path: join(folder, `${name}-${size}-${colorScheme}.png`), fullPage: true });
    }
  }
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is too wide`);
}
