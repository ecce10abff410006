// Getting a key into the browser, keeping it there, and the ways back.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";
import { generatePhrase, keyFromPhrase, readCertificate } from "keystead/signer";
import { keyFromSeed } from "../../sdk/js/dist/protocol/keys.js";
import { launch, open, photograph } from "../../sdk/js/test/support/browser.js";
import { authenticator, user } from "../../sdk/js/test/support/stack.js";
import {
  addPasskeys,
  choosePassphrase,
  givePassphrase,
  inspect,
  newcomer,
  paste,
  phone,
  press,
  request,
  sees,
  text,
  typeWords,
} from "./support/person.js";
import { startSite } from "./support/site.js";

const [site, browser] = [await startSite(), await launch()];
after(() => Promise.all([browser.close(), site.stop()]));

/** Runs `act` on the table that holds the authenticator's record. */
const inDatabase = (page, act) =>
  page.evaluate(`new Promise((resolve) => {
    indexedDB.open("keystead-authenticator").onsuccess = ({ target: { result: database } }) => {
      const transaction = database.transaction("state", "readwrite");
      const asked = (${act})(transaction.objectStore("state"));
      transaction.oncomplete = () => (database.close(), resolve(asked.result));
    };
  })`);

async function restore(page, address, phrase) {
  await page.getByLabel("Homeserver").fill(address);
  await page.getByLabel("Recovery phrase").fill(phrase);
  await press(page, /^Restore$/);
}

for (const lock of ["passkey", "passphrase"]) {
  test(`under a ${lock}, no key is stored in the clear`, async (t) => {
    const { page, phrase } = await newcomer(browser, t, site, lock);
    const [record, ...others] = await inDatabase(page, (table) => table.getAll());
    const elsewhere = await page.evaluate(async () => ({
      databases: (await indexedDB.databases()).map(({ name }) => name),
      local: Object.values(localStorage),
      rest: [sessionStorage.length, document.cookie, await caches.keys(), history.state ?? "inside"],
    }));
    assert.deepEqual(
      [others, elsewhere],
      [[], { databases: ["keystead-authenticator"], local: [site.server.url], rest: [0, "", [], "inside"] }],
    );
    const {
      certificate,
      key: { publicKey, ...bytes },
      ...rest
    } = record;
    assert.deepEqual(rest, { version: 1, onlyAttested: false, holders: [], folders: [] });

    // No 32 bytes of it, as they are or as base64url, are the seed of the device's key or of the root key.
    const secret = [publicKey, (await keyFromPhrase(phrase)).publicKey];
    const raw = [Buffer.from(certificate, "base64url"), ...Object.values(bytes).map((it) => Buffer.from(it ?? []))];
    for (const blob of raw.flatMap((it) => [it, Buffer.from(it.toString("latin1"), "base64url")])) {
      for (let at = 0; at + 32 <= blob.length; at++)
        assert.ok(!secret.includes(keyFromSeed(blob.subarray(at, at + 32)).publicKey));
    }
  });
}

test("the record that a release saved still opens with its passphrase", async (t) => {
  const record = readFileSync(new URL("../../tests/fixtures/browser-1/record.json", import.meta.url), "utf8");
  const { homeserver, device } = readCertificate(JSON.parse(record).certificate);
  const page = await open(await phone(browser, t), site.url);
  await sees(page, "Create an account");
  const bytes = `(name, value) => (/salt|nonce|ciphertext/.test(name) ? Uint8Array.from(value) : value)`;
  await inDatabase(page, `(table) => table.put(JSON.parse(${JSON.stringify(record)}, ${bytes}), "device")`);
  await page.clock.setSystemTime(device.expiresAt - 100 * 86_400_000);
  await page.route(`${homeserver.url}/**`, (route) => route.abort());
  await page.reload();
  await press(page, "Manage your account");
  await givePassphrase(page, "not the passphrase");
  await sees(page, "That is not this browser's passphrase");
  // Only an opened key has anything to send.
  await Promise.all([page.waitForRequest(`${homeserver.url}/v1/**`), givePassphrase(page)]);
});

test("without the fingerprint, or with another passkey, nothing is approved", async (t) => {
  const { page, passkeys } = await newcomer(browser, t, site);
  const asking = await request(t, site);
  await paste(page, asking.link);
  await passkeys.recognise(false);
  await press(page, "Approve");
  await sees(page, "The passkey was cancelled, refused or not found");

  // The same passkey gives another secret for another salt.
  const other = await newcomer(browser, t, site);
  await inDatabase(other.page, (table) => {
    const reading = table.get("device");
    reading.addEventListener("success", () => {
      reading.result.key.salt[0] ^= 1;
      table.put(reading.result, "device");
    });
    return reading;
  });
  await paste(other.page, asking.link);
  await press(other.page, "Approve");
  await sees(other.page, "The passkey did not open the key");
  assert.equal(asking.state, "scanned");
});

test("mistakes on the way to an account are named, and the phrase need not be written twice", async (t) => {
  const closed = await startSite({ KEYSTEAD_SIGNUP: "invite" });
  t.after(closed.stop);
  const page = await open(await phone(browser, t), closed.url);
  await addPasskeys(page, { hasPrf: false });
  await inspect(page, "welcome-plain");
  await press(page, "Create an account");
  for (const [address, complaint] of [
    ["http://home.example", "is not a public HTTPS address."],
    [`${closed.server.url}/inbox/a/b`, "is not a Keystead homeserver"],
    [closed.server.url, "needs an invite code"],
  ]) {
    await page.getByLabel("Homeserver").first().fill(address);
    await press(page, "Continue");
    await sees(page, complaint);
  }
  await page
    .getByLabel("Homeserver")
    .first()
    .fill(` ${closed.with({ signup: closed.server.url, invite: "spent" }).replace("&", "&amp;")} `);
  await press(page, "Continue");
  await sees(page, "Write down");
  const words = await page.getByRole("listitem").allTextContents();
  await press(page, "I have written them down");
  await typeWords(page, Array(12).fill("wrongly"));
  await sees(page, /Word \d+ does not match/);
  await typeWords(page, words);
  await sees(page, "Invite code");
  await page.getByLabel("Invite code").fill(new URLSearchParams((await closed.invite()).split("#")[1]).get("invite"));
  await inspect(page, "check-invite");
  await press(page, "Create account");

  await press(page, "Use a passkey");
  await sees(page, "That passkey cannot lock a key");
  await inspect(page, "passphrase");
  for (const [first, second, complaint] of [
    ["short", "short", "at least 10"],
    ["long enough now", "but another", "differ"],
  ]) {
    await page.getByLabel("New passphrase").fill(first);
    await page.getByLabel("Once more").fill(second);
    await press(page, "Save");
    await sees(page, complaint);
  }
  await choosePassphrase(page);
  await press(page, "Manage your account");
  await givePassphrase(page, "not the passphrase");
  await sees(page, "That is not this browser's passphrase");
  await givePassphrase(page);
  await sees(page, "(this browser)");

  await page.goto(await closed.invite());
  await sees(page, "This browser has an account already");
});

test("a phrase from `keystead init` restores, and again after the browser has lost its storage", async (t) => {
  const keystead = authenticator();
  const phrase = (await keystead("init")).match(/^([a-z]+ ){11}[a-z]+$/m)[0];
  await keystead("signup", site.server.url);
  const page = await open(await phone(browser, t), site.url);
  await addPasskeys(page);
  await press(page, "Restore with your phrase");
  await inspect(page, "restore");
  await restore(page, site.server.url, phrase.replace(/^\w+/, "abuot"));
  await sees(page, "Word 1 of the recovery phrase is not in the word list");
  await restore(page, site.server.url, generatePhrase());
  await sees(page, "This phrase has no account at");
  await restore(page, site.server.url, phrase.toUpperCase().replaceAll(" ", ",\r\n"));
  await press(page, "Use a passkey");
  await press(page, "Settings");
  await sees(page, (await keystead("whoami")).match(/\b[a-z\d]{52}\b/)[0]);

  const stale = await open(page.context(), site.url);
  await press(stale, "Settings");
  await page.bringToFront();

  // A key that was revoked meanwhile is replaced, since it cannot be renewed.
  await press(page, "Renew this browser");
  await keystead("device", "revoke", JSON.parse(await keystead("device", "list", "--json"))[0].key);
  await press(page, "Use your recovery phrase");
  await page.getByRole("dialog").getByLabel("Recovery phrase").fill(phrase);
  await press(page, "Continue");
  await sees(page, "Protect this browser's key");

  await inDatabase(page, (table) => table.clear());
  await page.reload();
  await sees(page, "This browser has lost its key");
  await inspect(page, "lost");
  await press(page, "Restore with your phrase");
  await restore(page, await page.getByLabel("Homeserver").inputValue(), phrase);
  await press(page, "Use a passkey");
  await press(page, "Settings");

  // A tab that still shows the former key cannot change or remove this one.
  await stale.bringToFront();
  await press(stale, "Turn on");
  await sees(stale, "has meanwhile got another key");
  await press(stale, "Remove the key from this browser");
  await press(stale, /^Remove$/);
  await stale.getByRole("dialog").getByText("has meanwhile got another key").waitFor();
  await stale.close();
  assert.deepEqual(
    (await inDatabase(page, (table) => table.getAll())).map((it) => it.onlyAttested),
    [false],
  );

  await press(page, "Remove the key from this browser");
  await press(page, /^Remove$/);
  await sees(page, "One key for your apps and files");
  assert.deepEqual(await inDatabase(page, (table) => table.getAll()), []);
});

test("a tab that was left open neither brings back a replaced key nor uses a removed one", async (t) => {
  const { page, phrase } = await newcomer(browser, t, site, "passphrase");
  const keys = async () => (await inDatabase(page, (table) => table.getAll())).map((it) => it.key.publicKey);
  const usePhrase = async (tab, way) => {
    await press(tab, way);
    await press(tab, "Use your recovery phrase");
    await tab.getByRole("dialog").getByLabel("Recovery phrase").fill(phrase);
    await press(tab, "Continue");
  };
  const [first, stale] = [await keys(), await open(page.context(), site.url)];
  await press(stale, "Settings");
  await press(page, "Settings");
  await usePhrase(page, "Lost the passphrase?");
  await press(page, "Use a passphrase");
  await choosePassphrase(page);
  await sees(page, "Scan a QR code");
  const second = await keys();
  assert.notDeepEqual(second, first);

  await usePhrase(stale, "Renew this browser");
  await sees(stale, "has meanwhile got another key");
  assert.deepEqual(await keys(), second);

  await stale.goto(site.url);
  await sees(stale, "Scan a QR code");
  await press(page, "Settings");
  await press(page, "Remove the key from this browser");
  await press(page, /^Remove$/);
  await sees(page, "One key for your apps and files");
  await press(stale, "Manage your account");
  await givePassphrase(stale);
  await sees(stale, "has meanwhile dropped this key");
});

test("a record from a newer release is left alone", async (t) => {
  const page = await open(await phone(browser, t), site.url);
  await sees(page, "Create an account");
  await inDatabase(page, (table) => table.put({ version: 2 }, "device"));
  await page.reload();
  await sees(page, "saved by a newer authenticator");
});

test("a browser joins by `keystead approve`, keeps within its certificate, and is renewed before and after its end", async (t) => {
  const keystead = authenticator();
  const phrase = (await keystead("init")).match(/^([a-z]+ ){11}[a-z]+$/m)[0];
  await keystead("signup", site.server.url);
  const page = await open(await phone(browser, t, { deviceScaleFactor: 2 }), site.url);
  await addPasskeys(page);
  const show = async () => {
    await page.getByLabel("Homeserver").fill(site.server.url);
    await press(page, "Continue");
    await sees(page, "Approve this browser");
    await page.locator(".qr").evaluate((image) => image.decode());
    return photograph(page);
  };

  await press(page, "Join from another device");
  const onlooker = await user(site.server.url);
  const first = await show();
  await inspect(page, "join");
  await onlooker.approve(first, "--device");
  await sees(page, onlooker.key);
  await inspect(page, "join-whose");
  await press(page, /^No$/);
  await press(page, "Close");
  await press(page, "Join from another device");
  await keystead.approve(await show(), "--device", "--caps", "/pub/:r", "--for", "2d");
  await press(page, "Yes, it is mine");
  await press(page, "Use a passkey");
  await sees(page, "This browser's approval ends in 2 days");
  await inspect(page, "home-ending");

  const asking = await request(t, site, { capabilities: "/pub/notes/:rw,/priv/notes/:rw" });
  await paste(page, asking.link);
  await sees(page, "It asked for more than this browser may grant");
  await sees(page, "Whether other apps hold these folders could not be checked");
  await press(page, "Approve");
  assert.equal((await asking.wait()).capabilities, "/pub/notes/:r");
  await press(page, "Done");
  await press(page, "Manage your account");
  await sees(page, "This browser cannot manage the account");

  await page.clock.setFixedTime(Date.now() + 3 * 86_400_000);
  await page.reload();
  await sees(page, "Its approval ran out on");
  await page.clock.setSystemTime(Date.now());
  await press(page, "Use your recovery phrase");
  const field = page.getByRole("dialog").getByLabel("Recovery phrase");
  await field.fill(generatePhrase());
  await press(page, "Continue");
  await sees(page, "recovery phrase of another account");
  await inspect(page, "renew-phrase");
  await field.fill(phrase);
  await press(page, "Continue");
  await press(page, "Manage your account");
  await sees(page, "Can grant /:rw and manage");
  assert.equal(JSON.parse(await keystead("device", "list", "--json")).length, 1);

  await press(page, "Close");
  await press(page, "Settings");
  await press(page, "Renew this browser");
  await inspect(page, "renew");
  await press(page, "Approve from another device");
  const pinned = await show();
  await assert.rejects(onlooker.approve(pinned, "--device"), /accepts only the account/);
  await keystead.approve(pinned, "--device", "--manage");
  await press(page, "Use a passkey");
  await sees(page, "Scan a QR code");
  assert.doesNotMatch(await text(page), /approval ends/);
});
