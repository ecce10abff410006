// An app's page opens the authenticator, and the browser says which origin that was.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { binaries, startServer } from "../../sdk/js/scripts/binaries.js";
import { launch, open, plainApp } from "../../sdk/js/test/support/browser.js";
import { eventually, printed, run, scratch, serve } from "../../sdk/js/test/support/stack.js";
import {
  addPasskeys,
  commandLine,
  createAccount,
  givePassphrase,
  inspect,
  newcomer,
  paste,
  phone,
  press,
  request,
  sees,
  text,
} from "./support/person.js";
import { freePort, startSite } from "./support/site.js";

const [site, browser] = [await startSite(), await launch()];
const blank = await serve((_, response) => response.setHeader("content-type", "text/html").end("<title>Other</title>"));
after(() => Promise.all([browser.close(), site.stop(), blank.stop()]));

async function opens(page, act) {
  const [opened] = await Promise.all([page.context().waitForEvent("page"), act()]);
  return opened;
}
const openAuthenticator = (page) => opens(page, () => press(page, "Open authenticator"));
const linkOf = async (page) => {
  await page.locator(".qr").waitFor();
  return (await page.locator(".command").inputValue()).split("'")[1];
};

test("a newcomer gets from an app's button to an account at the homeserver that it offers, and is verified", async (t) => {
  const app = await plainApp({
    relay: site.server.relay,
    caps: "/pub/a/:rw",
    authenticator: site.url,
    homeserver: site.server.url,
  });
  t.after(app.stop);
  const page = await open(await phone(browser, t), app.url);
  const popup = await openAuthenticator(page);
  await addPasskeys(popup);
  await sees(popup, "An app is waiting");
  await createAccount(popup, (_, name) => name === "create" && sees(popup, "The app's link chose this homeserver"));
  await press(popup, "Use a passkey");
  await sees(popup, `Your browser confirms that this request comes from ${new URL(app.url).host}.`);
  assert.doesNotMatch(await text(popup), /Unverified/);
  await press(popup, "Approve");
  await sees(page, "Signed in");
  await Promise.all([popup.waitForEvent("close"), press(popup, "Back to the app").catch(() => undefined)]);
});

test("only the app's own page can vouch for its link", async (t) => {
  const { page: home } = await newcomer(browser, t, site, "passphrase");
  const context = home.context();
  const [notes, other] = [await open(context, site.notes.url), await open(context, blank.url)];
  const link = await linkOf(notes);
  await inspect(notes, "element");
  const handOver = () =>
    opens(other, () =>
      other.evaluate(
        ([url, stolen]) => {
          const popup = window.open(`${url}/#opener`);
          addEventListener("message", () => popup.postMessage({ type: "keystead-link-v1", link: stolen }, "*"));
        },
        [site.url, link],
      ),
    );

  await t.test("from the app it is verified", async () => {
    const popup = await openAuthenticator(notes);
    await sees(popup, "Verified");
    await inspect(popup, "prompt-verified");
  });

  await t.test("the same link from another origin is refused", async () => {
    const popup = await handOver();
    await sees(popup, `but it came from "${blank.url}"`);
    assert.equal(await popup.getByRole("button", { name: "Approve" }).count(), 0);
    await inspect(popup, "refused");
  });

  await t.test("a window that is not the opener is not heard", async () => {
    const popup = await opens(other, () =>
      other.evaluate((url) => void (window.popup = window.open(`${url}/#opener`)), site.url),
    );
    await sees(popup, "Waiting for the app");
    await popup.evaluate((own) => postMessage({ type: "keystead-link-v1", link: own }, "*"), link);
    await other.evaluate(() => window.popup.postMessage({ type: "keystead-link-v1", link: "the opener's" }, "*"));
    await sees(popup, "This is not a keystead:// link");
  });

  await t.test("the app gives its link to no other origin that its pop-up is taken to", async () => {
    const body = `<script>location = "${blank.url}/"</script>`;
    await context.route(`${site.url}/`, (route) => route.fulfill({ contentType: "text/html", body }), { times: 1 });
    const popup = await openAuthenticator(notes);
    await popup.waitForURL(`${blank.url}/`);
    // The app's reply to a later message shows that its link, had it been sent, would have come by now.
    await notes.evaluate(() => addEventListener("message", ({ source }) => source.postMessage("nothing", "*")));
    await popup.evaluate(() => {
      addEventListener("message", ({ data }) => (window.heard ??= data));
      opener.postMessage("keystead-ready-v1", "*");
    });
    await eventually(() => popup.evaluate(() => window.heard), "nothing");
  });

  const plain = await notes.getByRole("link", { name: "Use this link" }).getAttribute("href");
  await t.test("the way round a blocked pop-up proves no origin", async () => {
    await sees(await open(context, plain), "Unverified");
  });

  await t.test("the setting refuses every other way, and takes the key to turn off", async () => {
    await press(home, "Settings");
    await press(home, "Turn on");
    await sees(home, "Only apps on this device: on");
    await inspect(home, "settings");
    await paste(home, link);
    await sees(home, "Your settings allow only requests from an app on this device");
    await sees(await open(context, plain), "Your settings allow only");
    const popup = await openAuthenticator(notes);
    await press(popup, "Approve");
    await inspect(popup, "unlock");
    await givePassphrase(popup);
    await sees(notes, "New note");

    await press(home, "Close");
    await press(home, "Settings");
    await press(home, "Turn off");
    await givePassphrase(home);
    await sees(home, "Only apps on this device: off");
  });

  await t.test("a page that cuts its pop-ups off is told of", async () => {
    await sees(await open(context, `${site.url}/#opener`), "The app did not hand its request over");
  });

  await t.test("the user's own authenticator is remembered over the app's", async (sub) => {
    const app = await plainApp({ relay: site.server.relay, authenticator: "https://auth.example" });
    sub.after(app.stop);
    const page = await open(context, app.url);
    await press(page, "Opens auth.example (change)");
    const address = page.getByLabel("The address of your authenticator");
    await address.fill("http://auth.example");
    await address.press("Enter");
    await sees(page, "is not an authenticator's address");
    await address.fill(` ${site.url}/ `);
    await sees(await opens(page, () => address.press("Enter")), "Verified");
    await page.reload();
    await sees(await openAuthenticator(page), "Verified");
  });
});

test("the Rust example and the gate take its approvals, and `keystead device revoke` ends them", async (t) => {
  const { page, phrase } = await newcomer(browser, t, site, "passphrase");
  const keystead = await commandLine(phrase, site.server.url);

  const notes = run(join(binaries(), "examples/notes"), ["--relay", site.server.relay]);
  t.after(() => notes.child.kill());
  await paste(page, (await printed(notes, /(keystead:\S+)\n/))[1]);
  await press(page, "Approve");
  await givePassphrase(page);
  assert.match((await notes).stdout, new RegExp(`Signed in as ${keystead.key}[^]*Read back: "Hello from Keystead!"`));

  const [folder, address] = [scratch(), `127.0.0.1:${await freePort()}`];
  writeFileSync(join(folder, "allow"), keystead.key);
  const flags = {
    site: `http://${address}`,
    listen: address,
    relay: site.server.relay,
    allow: join(folder, "allow"),
    "secret-file": join(folder, "secret"),
    "device-check-interval": "1s",
    "authenticator-url": site.url,
  };
  const gate = await startServer(
    join(binaries(), "keystead-gate"),
    Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
  );
  t.after(gate.stop);
  const door = await open(page.context(), `${gate.url}/_keystead/sign-in`);
  const popup = await openAuthenticator(door);
  await sees(popup, `Your browser confirms that this request comes from ${address}.`);
  await sees(popup, "It learns your key and gets no access");
  await inspect(popup, "prompt-identity");
  await inspect(door, "gate");
  await press(popup, "Approve");
  await givePassphrase(popup);
  await sees(popup, "Type this code into the app");
  await inspect(popup, "typed-code");
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await Promise.all([popup.waitForEvent("close"), press(popup, "Copy the code and go back").catch(() => undefined)]);
  await door.bringToFront();
  await door.getByLabel("Six-digit code").fill(await door.evaluate(() => navigator.clipboard.readText()));
  await door.keyboard.press("Enter");
  const admitted = async () =>
    (await page.context().request.get(`${gate.url}/_keystead/auth`)).headers()["keystead-user"];
  await eventually(admitted, keystead.key);

  const apps = async () => (await keystead.sessions()).map(({ app }) => app);
  assert.deepEqual(await apps(), ["notes.example"]);
  const [{ key }] = JSON.parse(await keystead("device", "list", "--json"));
  await keystead("device", "revoke", key);
  assert.deepEqual(await apps(), []);
  await eventually(admitted, undefined);

  await t.test("the browser then says so, and comes back with the phrase to the request that was waiting", async () => {
    const asking = await request(t, site);
    await page.goto(site.with({ link: asking.link }));
    await sees(page, "It was revoked");
    await inspect(page, "revoked");
    await press(page, "Use your recovery phrase");
    await page.getByRole("dialog").getByLabel("Recovery phrase").fill(phrase);
    await press(page, "Continue");
    await press(page, "Use a passkey");
    await press(page, "Approve");
    assert.equal((await asking.wait()).user, keystead.key);
  });
});
