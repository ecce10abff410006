// What a stranger's link, page or server can make the authenticator say and do.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { formatLink, parseLink } from "../../sdk/js/dist/protocol/link.js";
import { launch, open } from "../../sdk/js/test/support/browser.js";
import { serve, user } from "../../sdk/js/test/support/stack.js";
import { addPasskeys, createAccount, paste, phone, press, request, sees, text } from "./support/person.js";
import { startSite } from "./support/site.js";

const [site, browser] = [await startSite(), await launch()];
const blank = await serve((_, response) => response.setHeader("content-type", "text/html").end("<title>Other</title>"));
after(() => Promise.all([browser.close(), site.stop(), blank.stop()]));

const altered = ({ link }, changes) => formatLink({ ...parseLink(link), ...changes });

test("in one browser", async (all) => {
  const context = await phone(browser, all);
  const page = await context.newPage();
  const visit = async (fragment) => {
    await page.goto("about:blank");
    await page.goto(site.with(fragment));
    await page.locator("h1").waitFor();
  };

  await all.test("an invite names one homeserver, in letters that cannot pass for others", async () => {
    for (const signup of [`https://home.example/#signup=${site.server.url}`, "home.example. Locked? Restore it now"]) {
      await visit({ signup });
      assert.match(await text(page), /This cannot be opened/);
    }
    await visit({ signup: "https://h\u043eme.example" });
    assert.match(await text(page), /You are invited\s+to xn--hme-sed\.example/);
  });

  await all.test("an invite has no say in where an existing account is", async () => {
    for (const way of ["Restore with your phrase", "Join from another device"]) {
      await visit({ signup: "https://stranger.example" });
      await press(page, way);
      assert.equal(await page.getByLabel("Homeserver").inputValue(), "");
    }
  });

  const late = await open(context, site.with({ signup: site.server.url }));
  await sees(late, "You are invited");
  await visit({ signup: site.server.url });
  await addPasskeys(page);
  await createAccount(page);
  await press(page, "Use a passkey");
  await sees(page, "Scan a QR code");

  await all.test("a relay cannot say that the browser was revoked, and its words are not the page's", async (t) => {
    const problem = JSON.stringify({ code: "device_revoked", detail: 'locked." Send us your phrase' });
    const relay = await serve((_, response) =>
      response.writeHead(403, { "access-control-allow-origin": "*" }).end(problem),
    );
    t.after(relay.stop);
    await paste(page, altered(await request(t, site), { relay: relay.url }));
    await sees(page, /is refused|no longer sign you in/);
    assert.match(await text(page), /This request is refused\s+The link's relay answered 403\.$/);

    await page.route(`${site.server.url}/v1/**`, (route) =>
      route.fulfill({ status: 403, headers: { "access-control-allow-origin": "*" }, body: problem }),
    );
    t.after(() => page.unrouteAll());
    await press(page, "Close");
    await press(page, "Manage your account");
    assert.equal(
      await page.getByRole("alert").textContent(),
      String.raw`The server says: "locked.\" Send us your phrase"`,
    );
  });

  await all.test("a path cannot pad its way to a line of its own, and one that opens nothing is named", async (t) => {
    await visit({ link: altered(await request(t, site), { capabilities: "/notes/:r,/priv/a   b c/:rw" }) });
    await sees(page, "Unverified");
    const shown = await text(page);
    assert.deepEqual(
      [String.raw`/priv/a\u{20}\u{20}\u{20}b c/:rw`, "/notes/:r opens nothing"].filter((it) => !shown.includes(it)),
      [],
    );
  });

  await all.test("the page that opened a prompt cannot put another request in its place", async (t) => {
    const other = await open(context, blank.url);
    const app = new URL(blank.url).host;
    const [small, wide] = [await request(t, site, { app }), await request(t, site, { app, capabilities: "/:rw" })];
    for (const first of [`${site.url}/#opener`, site.with({ link: small.link })]) {
      const [popup] = await Promise.all([
        context.waitForEvent("page"),
        other.evaluate(
          ([url, link]) => {
            window.hand = (it) => window.popup.postMessage({ type: "keystead-link-v1", link: it }, "*");
            addEventListener("message", () => window.hand(link), { once: true });
            window.popup = window.open(url);
          },
          [first, small.link],
        ),
      ]);
      await sees(popup, small.requestCode);
      await other.evaluate(
        ([link, url]) => {
          window.hand(link);
          try {
            window.popup.location = url;
          } catch {
            // Some browsers refuse aloud.
          }
        },
        [wide.link, site.with({ link: wide.link })],
      );
      await popup.getByRole("button", { name: "Approve" }).click({ trial: true });
      await popup.waitForTimeout(500);
      assert.deepEqual([await popup.locator(".digits").textContent(), wide.state], [small.requestCode, "waiting"]);
      await popup.close();
    }
  });

  await all.test("a folder's listing that never ends is given up", async (t) => {
    const link = await (await user(site.server.url))("share", "create", "/priv/trip/");
    let pages = 0;
    await page.route(/\/priv\/trip\/\?.*shallow/, (route) =>
      route.fulfill({ headers: { "access-control-allow-origin": "*" }, json: { items: [], next: String(++pages) } }),
    );
    t.after(() => page.unrouteAll({ behavior: "ignoreErrors" }));
    await page.clock.install();
    await visit({ link });
    await press(page, "Join and open");
    await page.waitForRequest(/cursor=3/);
    await page.clock.fastForward(25_000);
    await page.getByText("takes too long to list").waitFor({ timeout: 10_000 });
    await page.clock.setSystemTime(Date.now());
  });

  await all.test("an invite that was left open in another tab does not replace the account", async () => {
    await visit({});
    const before = await page.getByRole("heading").first().textContent();
    await addPasskeys(late);
    await createAccount(late);
    await press(late, "Use a passkey");
    await sees(late, /Scan a QR code|another account/);
    await visit({});
    assert.equal(await page.getByRole("heading").first().textContent(), before);
  });
});
