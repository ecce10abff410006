// The prompt, managing, and shared folders, all on one phone.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { sessionFromToken } from "keystead";
import { VerifiedApp } from "keystead/node";
import { launch, open } from "../../sdk/js/test/support/browser.js";
import { signer } from "../../sdk/js/test/support/signer.js";
import { authenticator, homeserver, printed, serve, user } from "../../sdk/js/test/support/stack.js";
import { commandLine, inspect, newcomer, paste, press, request, sees, text } from "./support/person.js";
import { startSite } from "./support/site.js";

const [site, browser] = [await startSite(), await launch()];
after(() => Promise.all([browser.close(), site.stop()]));

const MARKUP = `<img src=x onerror="window.ran=1">`;

async function says(page, ...phrases) {
  await sees(page, phrases[0]);
  const shown = await text(page);
  for (const phrase of phrases) assert.ok(shown.includes(phrase), `${phrase} is not in: ${shown}`);
}

async function staysText(page) {
  assert.deepEqual([await page.evaluate(() => window.ran), await page.locator("main img").count()], [undefined, 0]);
  assert.doesNotMatch(await text(page), /\u202e|\u200b/);
}

test("on one phone", async (phone) => {
  const { page, passkeys, phrase } = await newcomer(browser, phone, site);
  const keystead = await commandLine(phrase, site.server.url);
  const prompted = async (t, options) => {
    const asking = await request(t, site, options);
    await paste(page, asking.link);
    await sees(page, asking.requestCode);
    return asking;
  };

  await phone.test("a wide request is warned of, and can be narrowed but not widened", async (t) => {
    const owner = keystead.key.replace(/^./, (first) => (first === "y" ? "b" : "y"));
    const asking = await prompted(t, {
      app: "nötes.example",
      capabilities: "/priv/:rw,/pub/:rw",
      services: "a.example,b.example",
      shared: `${owner}/priv/team/:rw`,
    });
    await says(
      page,
      "xn--ntes-5qa.example is punycode",
      "/priv/:rw lets it read, write and delete ALL YOUR PRIVATE FILES",
      "ALL YOUR PUBLIC FILES",
      "Anyone can make a link that names",
      "act as you at these services",
      `In folders that ${owner} shares`,
      keystead.key,
      "If someone sent you this link, say no.",
    );
    await page.getByText("Give it less").click();
    await inspect(page, "prompt-wide");
    const path = page.getByLabel("Path within /priv/", { exact: true });
    await path.fill("/");
    await press(page, "Approve");
    await page.locator(".fault", { hasText: "an approval can only narrow a request" }).waitFor();
    await path.fill("/priv/wide/");
    for (const index of [1, 2]) await page.getByLabel("Write and delete").nth(index).uncheck();
    await page.getByLabel("Act as you at a.example").uncheck();
    await page.getByLabel("Lasts").selectOption("1 day");
    assert.doesNotMatch(await text(page), /ALL YOUR/);
    await press(page, "Approve");
    const { capabilities, services, shared, expiresAt } = await asking.wait();
    assert.deepEqual(
      [capabilities, services, shared],
      ["/priv/wide/:rw,/pub/:r", ["b.example"], { [owner]: "/priv/team/:r" }],
    );
    assert.equal(Math.round((expiresAt - Date.now()) / 3600_000), 24);
    await sees(page, "The app collected the answer");
  });

  await phone.test("other holders of a folder are named, and one that is new stops the approval once", async (t) => {
    await keystead("token", "create", "--name", MARKUP, "--caps", "/priv/wide/b/:r");
    const asking = await prompted(t, { capabilities: "/priv/wide/:r" });
    await says(page, "It would share files with", '"xn--ntes-5qa.example"', "already holds /priv/wide/:rw");
    const before = passkeys.uses;
    await press(page, "Approve");
    await says(page, "Nothing is approved yet", "already holds /priv/wide/b/:r");
    await staysText(page);
    await inspect(page, "prompt-holders");
    assert.equal(asking.state, "scanned");
    await press(page, "Approve");
    await asking.wait();
    assert.equal(passkeys.uses, before + 1);
  });

  await phone.test("text from a link or a manifest stays text, and a retired key is warned of", async (t) => {
    let retired = false;
    const host = await serve((_, response) => {
      const keys = backEnd.manifest.keys.map(({ key }) => ({ key, retired }));
      response.setHeader("access-control-allow-origin", "*").end(JSON.stringify({ ...backEnd.manifest, keys }));
    });
    t.after(host.stop);
    const [app, capabilities] = [new URL(host.url).host, `/priv/${MARKUP}\u202e/:r`];
    const sets = [{ name: "a", description: `${MARKUP}\n\nVerified`, capabilities }];
    const manifest = { name: `${MARKUP}\u200b 👩‍👧`, capabilities, relays: [site.server.relay], permission_sets: sets };
    const backEnd = new VerifiedApp({ app, secretKey: VerifiedApp.generateKey(), manifest });
    const asking = await prompted(t, {
      app,
      capabilities,
      sign: backEnd.sign,
      message: `hi"    \u202e${"W".repeat(99)}`,
    });
    await says(
      page,
      `Issued by ${app}`,
      String.raw`"hi\" \u{202e}WW`,
      String.raw`ran=1\">\u{200b} 👩‍👧"`,
      String.raw`\u{a}\u{a}Verified"`,
      `/priv/${MARKUP}\\u{202e}/:r`,
    );
    await staysText(page);
    await inspect(page, "prompt-signed");

    retired = true;
    await paste(page, asking.link);
    await says(page, "Signed with a retired key", "Someone else may have it");
    host.stop();
    await paste(page, asking.link);
    await says(page, "Its manifest is not available", "Unverified");
  });

  await phone.test(
    "a denial reaches the app and takes no key; a cancel and an onlooker close the prompt",
    async (t) => {
      const [denied, before] = [await prompted(t), passkeys.uses];
      await press(page, "Deny");
      await assert.rejects(denied.wait(), { code: "denied" });
      await says(page, "The app collected the answer", "Denied");
      await inspect(page, "denied");
      assert.equal(passkeys.uses, before);

      await (await prompted(t)).cancel();
      await sees(page, "The app cancelled this request");
      await (await signer(site.server.url)).approve((await prompted(t)).link);
      await sees(page, "someone else who saw it answered first");
    },
  );

  await phone.test("what is no request of ours is named", async () => {
    for (const [link, complaint] of [
      [
        "pubkyauth://signin?caps=/:rw&relay=https://a.example&secret=x",
        "only the command `keystead approve` can answer",
      ],
      ["https://example.com/menu", "not a sign-in link, an invite or a share link"],
      ["keystead://auth?app=notes.example", "is missing"],
    ]) {
      await paste(page, link);
      await sees(page, complaint);
    }
  });

  await phone.test("a screenshot is read, and a camera that is not allowed leads to it", async (t) => {
    const notes = await open(page.context(), site.notes.url);
    t.after(() => notes.close());
    const code = await notes.locator("[part=request-code]").filter({ hasText: "-" }).textContent();
    const picture = async (of) => ({
      name: "a.jpg",
      mimeType: "image/jpeg",
      buffer: await of.screenshot({ type: "jpeg", fullPage: true }),
    });
    await page.goto(site.url);
    await press(page, "Scan a QR code");
    await sees(page, "The camera cannot be used");
    await inspect(page, "no-camera");
    for (const [file, outcome] of [
      [{ name: "a.png", mimeType: "image/png", buffer: Buffer.from("text") }, "not a picture"],
      [await picture(page), "no QR code to be read"],
      [await picture(notes), code],
    ]) {
      const [chooser] = await Promise.all([page.waitForEvent("filechooser"), press(page, "Pick a screenshot")]);
      await chooser.setFiles(file);
      await sees(page, outcome);
    }
  });

  await phone.test("a device's link takes the phrase, and that device then approves apps", async (t) => {
    const laptop = authenticator();
    const joining = laptop.start(
      "device",
      "join",
      "--relay",
      site.server.relay,
      "--name",
      "laptop",
      "--account",
      keystead.key,
    );
    t.after(() => joining.child.kill());
    await paste(page, (await printed(joining, /(keystead:\S+)\n/))[1]);
    await says(
      page,
      "THIS IS A DEVICE, NOT AN APP",
      "calls itself laptop",
      "It cannot manage your account",
      "ALL YOUR FILES",
    );
    await page.getByLabel("Let it manage your account").check();
    await sees(page, "It can MANAGE your account");
    await inspect(page, "prompt-device");
    await press(page, "Approve");
    await page.getByRole("dialog").getByLabel("Recovery phrase").fill(phrase);
    await press(page, "Continue");
    await joining;
    await sees(page, "The device collected the answer");
    const asking = await request(t, site, { app: "laptop.example" });
    await laptop.approve(asking.link);
    await asking.wait();
    assert.ok((await laptop.sessions()).some(({ app }) => app === "laptop.example"));
  });

  await phone.test("tokens, devices, links and members are listed and revoked", async () => {
    const bob = await user(site.server.url);
    const script = await sessionFromToken(
      site.server.url,
      await keystead("token", "create", "--name", "backup", "--caps", "/pub/:r"),
    );
    await bob("share", "join", await keystead("share", "create", "/priv/team/"));
    const link = await keystead("share", "create", "/priv/album/", "--kind", "read");
    await page.goto(site.url);
    await press(page, "Manage your account");
    await says(page, "Recent activity", "Member added", "Device added: laptop", "Given by laptop", MARKUP);
    await staysText(page);
    await inspect(page, "manage-full");
    for (const name of ["backup", "laptop", "/priv/album/", `${bob.key.slice(0, 8)}…${bob.key.slice(-4)}`]) {
      const control = page.getByRole("button", { name: `Revoke ${name}`, exact: true });
      await control.click();
      await press(page, /^Revoke$/);
      await control.waitFor({ state: "detached" });
    }
    await assert.rejects(script.check(), { code: "invalid_session" });
    assert.equal((await fetch(link)).status, 401);
    assert.deepEqual(JSON.parse(await keystead("share", "members", "--json")), []);
    assert.ok(!(await keystead.sessions()).some(({ app }) => app === "laptop.example"));
  });

  await phone.test("a new token opens its folder over WebDAV, and nothing else", async () => {
    await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
    await page.goto(site.url);
    await press(page, "Manage your account");
    await press(page, "New token");
    await page.getByLabel("Name").fill("my drive");
    for (const [folder, fault] of [
      ["/", "must start with /priv/ or /pub/"],
      ["/priv/a:r,/", "cannot have : or ,"],
    ]) {
      await page.getByLabel("Folder").fill(folder);
      await press(page, "Create token");
      await sees(page, fault);
    }
    await page.getByLabel("Folder").fill(" priv/drive ");
    await inspect(page, "token-new");
    const uses = passkeys.uses;
    await press(page, "Create token");
    await says(page, "Your token is ready", "/priv/drive/:rw");
    await inspect(page, "token");
    assert.equal(passkeys.uses, uses + 1);

    const [address, , password] = await page.getByRole("definition").allInnerTexts();
    const headers = { authorization: `Basic ${btoa(`me:${password}`)}` };
    const put = async (path) => (await fetch(address + path, { method: "PUT", headers, body: "x" })).status;
    assert.deepEqual([await put("priv/drive/a"), await put("priv/b")], [201, 403]);
    await press(page, "Copy as an rclone remote");
    await sees(page, "Copied");
    const printedRemote = await keystead("token", "create", "--name", "my drive", "--caps", "/pub/:r", "--dav");
    const copied = await page.evaluate(() => navigator.clipboard.readText());
    assert.equal(copied.trim(), printedRemote.trim().replace(/kst_.+/, password));
    // The session that made it is gone.
    const holders = (await keystead.sessions()).filter(({ capabilities }) => capabilities === "/priv/drive/:rw");
    assert.deepEqual(
      holders.map(({ app }) => app),
      ["my drive"],
    );
  });

  await phone.test("a join link at another homeserver opens its folder, whose names stay text", async (t) => {
    const there = await homeserver();
    t.after(there.stop);
    const carol = await user(there.url);
    const { files } = await sessionFromToken(
      there.url,
      await carol("token", "create", "--name", "t", "--caps", "/:rw"),
    );
    await files.put(`/priv/trip/${MARKUP}\u202e.html`, "<p>The plan</p><script>document.write('ran')</script>");
    await Promise.all(Array.from({ length: 101 }, (_, index) => files.put(`/priv/trip/photos/${100 + index}.txt`, "")));
    const link = await carol("share", "create", "/priv/trip/", "--role", "writer");

    await page.goto(site.with({ link }));
    await says(page, "Join a shared folder", "/priv/trip/", carol.key);
    await inspect(page, "folder-join");
    await press(page, "Join and open");
    await sees(page, `${MARKUP}\\u{202e}.html`);
    await staysText(page);
    await inspect(page, "folder");
    assert.deepEqual(JSON.parse(await carol("share", "members", "--json")), [
      { member: keystead.key, path: "/priv/trip/", role: "writer" },
    ]);
    const [tab] = await Promise.all([page.context().waitForEvent("page"), press(page, ".html")]);
    await sees(tab, "The plan");
    assert.deepEqual([new URL(tab.url()).origin, await tab.locator("body").innerText()], [there.url, "The plan"]);
    await tab.close();

    await press(page, "photos");
    await press(page, "Next page");
    await sees(page, "200.txt");
    assert.equal(await page.getByRole("listitem").count(), 1);
    await press(page, "Up one folder");
    await sees(page, ".html");
    await press(page, "Close");
    await press(page, "/priv/trip/");
    await sees(page, "photos");
    await carol("share", "remove", keystead.key);
    await press(page, "Close");
    await press(page, "/priv/trip/");
    await sees(page, "You are no longer a member");
    await paste(page, link);
    await press(page, "Join and open");
    await page.getByRole("alert").getByText(/used/).waitFor();

    const one = await carol("share", "create", "/priv/trip/photos/100.txt", "--kind", "read");
    await paste(page, one);
    await sees(page, "A shared file");
    assert.equal(await page.getByRole("link", { name: "open it at its homeserver" }).getAttribute("href"), one);
  });

  await phone.test("a prompt takes no tap in its first second, nor just after it comes to the front", async (t) => {
    await page.clock.install();
    await page.goto(site.url);
    await page.clock.pauseAt(Date.now() + 10_000);
    await prompted(t);
    const approve = page.getByRole("button", { name: "Approve" });
    for (const comeForward of [
      () => {},
      () => dispatchEvent(new Event("focus")),
      () => document.dispatchEvent(new Event("visibilitychange")),
    ]) {
      await page.evaluate(comeForward);
      await page.clock.runFor(900);
      assert.equal(await approve.isEnabled(), false);
      await page.clock.runFor(200);
      assert.equal(await approve.isEnabled(), true);
    }
    await page.clock.fastForward("06:00");
    await sees(page, "The link has expired");
    await page.clock.resume();
  });

  await phone.test("with a wrong clock, the link is left unanswered", async (t) => {
    const asking = await prompted(t, { lifetime: 3000 });
    await press(page, "Approve");
    await sees(page, "This device's clock is more than three minutes from the homeserver's");
    assert.equal(asking.state, "scanned");
    await page.clock.setSystemTime(Date.now());
  });

  await phone.test("revoking this browser removes its key", async () => {
    await page.goto(site.url);
    await press(page, "Manage your account");
    await press(page, /^Revoke .*this browser/);
    await press(page, /^Revoke$/);
    await sees(page, "One key for your apps and files");
    assert.ok(JSON.parse(await keystead("device", "list", "--json")).every((device) => device.revoked_at));
  });
});
