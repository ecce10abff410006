import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import { get } from "node:http";
import { after, before, test } from "node:test";

import { cookieOf, launchBrowser, picture, scan, send, type, visit } from "./browser.js";
import { PATIENCE_MS, caddy, newUser, nginx, startHomeserver, startSite, stopAll } from "./stack.js";

let browser, homeserver, alice, bob, site;

before(async () => {
  homeserver = await startHomeserver();
  [alice, bob, browser] = await Promise.all([newUser(homeserver), newUser(homeserver), launchBrowser()]);
  site = await startSite(homeserver, `\ufeff# Staff\r\n\r\n${alice.key}  Alice\r\n`);
});

after(async () => {
  await browser?.close();
  await stopAll();
});

const open = (...args) => visit(browser, ...args);

async function signIn(page, user = alice) {
  await type(page, await user.approve(await scan(page)));
  await page.getByText("The wiki").waitFor();
}

test("a listed user scans, types the code, and lands where they were going", async (t) => {
  const wanted = `${site.url}/pages/caf%C3%A9?a=1&b=%2F%26#part`;
  const page = await open(t, wanted, { viewport: { width: 560, height: 760 } });
  const link = await scan(page);
  await picture(page, "light");
  assert.equal(new URL(link).searchParams.get("app"), site.host);
  assert.deepEqual(site.seen, []);

  const code = await alice.approve(link);
  await type(page, "12");
  await page.getByText("The code is six digits.").waitFor();
  await picture(page, "code");
  await page.reload();
  await type(page, `${code.slice(0, 3)} ${code.slice(3)}`);
  await page.getByText("The wiki").waitFor();
  assert.equal(page.url(), wanted);

  const { headers } = site.seen.at(-1);
  const signed = ["keystead/gate-headers/v1", site.host, alice.key, headers["keystead-expires"]].join("\n");
  assert.equal(headers["keystead-user"], alice.key);
  assert.equal(
    headers["keystead-signature"],
    `v1=${createHmac("sha256", site.secret.trim()).update(signed).digest("hex")}`,
  );
  assert.ok(Number(headers["keystead-expires"]) <= Date.now() / 1000 + 300);

  assert.equal(await page.evaluate(() => document.cookie), "");
  const flags = (await page.context().cookies()).map(({ httpOnly, sameSite }) => [httpOnly, sameSite]);
  assert.deepEqual(flags, [
    [true, "Lax"],
    [true, "Lax"],
  ]);
  assert.equal(headers.cookie, undefined);
});

test("the QR scans in the dark theme on a small phone, and the page runs only its own script", async (t) => {
  const phone = { colorScheme: "dark", viewport: { width: 340, height: 740 } };
  const page = await open(t, site.url, phone);
  assert.equal(await scan(page), await page.getByText("Open in an installed app").getAttribute("href"));
  await picture(page, "dark");
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 340);

  const policy = async () => (await send(page.url())).headers.get("content-security-policy");
  assert.match(await policy(), /^default-src 'none'; script-src 'nonce-[\w-]{24}';.*frame-ancestors 'none'/);
  assert.notEqual(await policy(), await policy());
});

test("with no authenticator suggested, the button asks for one and remembers it", async (t) => {
  const page = await open(t, site.url);
  await page.getByRole("button", { name: "Open authenticator" }).click();
  const address = page.getByLabel("The address of your authenticator");
  await address.fill("http://auth.example");
  await address.press("Enter");
  await page.getByText("That is not an address").waitFor();
  await address.fill(` ${homeserver}/a `);
  const [popup] = await Promise.all([page.waitForEvent("popup"), address.press("Enter")]);
  await popup.waitForURL(`${homeserver}/#opener`);
  const plain = new URL(await page.getByText("Use this link").getAttribute("href"));
  assert.equal(new URLSearchParams(plain.hash.slice(1)).get("link"), await scan(page));
  await page.reload();
  await page.getByText(`Opens ${new URL(homeserver).host}`).waitFor();
});

test("an authenticator that others could pose as, or that shares its origin, stops the gate", async () => {
  for (const url of ["http://auth.example", "https://example.com/auth"]) {
    await assert.rejects(startSite(homeserver, "", ["--authenticator-url", url]), /https:..HOST with no path/);
  }
});

test("a client cannot supply the headers, signed in or not", async (t) => {
  const page = await open(t, site.url);
  await signIn(page);
  const genuine = Object.entries(site.seen.at(-1).headers).filter(([name]) => name.startsWith("keystead-"));
  const count = site.seen.length;
  for (const method of ["GET", "HEAD", "POST", "OPTIONS"]) {
    assert.equal((await send(site.url, { method, headers: genuine })).status, 303, method);
  }
  assert.equal(site.seen.length, count);

  const own = `theme=dark; big=${"x".repeat(6000)}`;
  const cookie = `${await cookieOf(page)}; ${own}`;
  const claimed = genuine.flatMap(([name]) => [name, name.replace("-", "_")]).map((name) => [name, bob.key]);
  await send(site.url, { method: "POST", body: "an edit", headers: [...claimed, ["cookie", cookie]] });
  const { headers, body } = site.seen.at(-1);
  assert.deepEqual([headers["keystead-user"], headers.cookie, body], [alice.key, own, "an edit"]);
  assert.ok(!JSON.stringify(headers).includes(bob.key));
  assert.equal((await send(`${site.url}/_keystead/auth`, { headers: { cookie } })).status, 404);
});

test("the return address cannot lead off the site", async (t) => {
  const elsewhere = new URL(homeserver).host;
  const page = await open(t, `${site.url}//${elsewhere}/`);
  await signIn(page);
  assert.equal(page.url(), `${site.url}/`);
  for (const start of ["http://", "//", "/\\", "/\t/", "/.//", "@", "\r\nRefresh: 0;url=//"]) {
    await page.goto(`${site.url}/_keystead/sign-in?return=${encodeURIComponent(start + elsewhere)}`);
    assert.equal(page.url(), `${site.url}/`, JSON.stringify(start));
  }
  const long = await send(`${site.url}/?${"&".repeat(2000)}`);
  assert.equal((await send(long.headers.get("location"), { headers: { cookie: await cookieOf(page) } })).status, 303);
});

test("signing out ends the session, also for a copy of its cookie", async (t) => {
  const page = await open(t, site.url);
  await signIn(page);
  const headers = { cookie: await cookieOf(page) };
  await page.goto(`${site.url}/_keystead/sign-out`);
  await picture(page, "sign-out");
  assert.equal((await send(site.url, { headers })).status, 200);
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.locator("#qr").waitFor();
  assert.equal((await send(site.url, { headers })).status, 303);
});

test("an onlooker who answers first cannot sign the browser in, and a denial is shown", async (t) => {
  const page = await open(t, site.url);
  const code = await alice.approve(await scan(page));
  await type(page, code === "000000" ? "000001" : "000000");
  await page.getByText("That code was wrong").waitFor();
  assert.equal((await send(site.url, { headers: { cookie: await cookieOf(page) } })).status, 303);

  await page.getByText("Try again").click();
  await alice.deny(await scan(page));
  await page.getByText("The request was denied").waitFor();
});

test("a key enters once it is listed, and leaves once it is removed or the gate is down", async (t) => {
  const own = await startSite(homeserver, "");
  const page = await open(t, own.url);
  await type(page, await bob.approve(await scan(page)));
  await page.getByText(bob.key).waitFor();
  await picture(page, "not-listed");

  own.allow(bob.key);
  await page.getByText("Try again").click();
  await signIn(page, bob);
  own.allow(`# ${bob.key}`);
  await page.reload();
  await page.locator("#qr").waitFor();

  own.allow(bob.key);
  own.gate.child.kill();
  await own.gate.closed;
  await page.getByText("The site cannot be reached").waitFor();
  assert.equal((await send(own.url, { headers: { cookie: await cookieOf(page) } })).status, 500);
  assert.equal(own.seen.length, 1);
});

test("an expired QR is replaced without a click", async (t) => {
  const page = await open(t, (await startSite(homeserver, "", ["--link-life", "2s"])).url);
  await page.locator("#qr[src]").waitFor({ state: "attached" });
  const first = await page.locator("#qr").getAttribute("src");
  const isNew = (old) => document.getElementById("qr").src !== old && document.body.dataset.state === "waiting";
  for (
    const deadline = Date.now() + PATIENCE_MS;
    !(await page.evaluate(isNew, first));
    await page.waitForTimeout(100)
  ) {
    assert.ok(Date.now() < deadline, "the QR was not replaced");
  }
});

for (const proxy of [nginx, caddy]) {
  test(`${proxy.name} passes on the person and nothing that a client claims, and can require a group`, async (t) => {
    const people = (more) => `[[person]]\nid = "p1"\nkeys = ["${alice.key}"]\n${more}`;
    const described = people('name = "Zoë {env.HOME}"\nemail = "p1@example.com"\ngroups = ["staff", "admins"]');
    const own = await startSite(
      homeserver,
      { people: described },
      ["--sign-links", "--require-group=/admin/=admins"],
      proxy,
    );
    const wanted = `${own.url}/admin/caf%C3%A9?a=%2F&b=${"x".repeat(6000)}`;
    const page = await open(t, wanted);
    const approval = alice.run("approve", await scan(page), "--yes");
    await type(page, await approval.match(/^(\d{6})$/m));
    assert.doesNotMatch(approval.stderr, /unverified/i);
    assert.match(approval.stderr, /issued by/i);
    await page.getByText("The wiki").waitFor();
    assert.equal(page.url(), wanted);

    const names = ["id", "username", "name", "email", "groups"];
    const told = () => {
      const { headers } = own.seen.at(-1);
      const values = names.map((name) => headers[`keystead-${name}`] ?? "");
      const signed = ["keystead/gate-person/v1", own.host, ...values, headers["keystead-expires"]].join("\n");
      const signature = createHmac("sha256", own.secret.trim()).update(signed).digest("hex");
      assert.equal(headers["keystead-person-signature"], `v1=${signature}`);
      assert.equal(headers["keystead-user"], alice.key);
      assert.doesNotMatch(JSON.stringify(headers), /claimed|keystead-gate-/);
      return values;
    };
    assert.deepEqual(told(), ["p1", "p1", "Zo%C3%AB {env.HOME}", "p1@example.com", "staff,admins"]);

    own.gate.write("people", people(""));
    const claims = [...names, "user", "person_signature"].flatMap((name) => [`keystead-${name}`, `KEYSTEAD_${name}`]);
    const cookie = `${await cookieOf(page)}; theme=dark`;
    const headers = { ...Object.fromEntries(claims.map((name) => [name, "claimed"])), origin: "https://other.example" };
    assert.equal((await send(own.url, { headers })).status, 303);
    await send(own.url, { method: "POST", body: "an edit", headers: { ...headers, cookie } });
    assert.deepEqual(told(), ["p1", "p1", "", "", ""]);
    assert.deepEqual([own.seen.at(-1).body, own.seen.at(-1).headers.cookie], ["an edit", "theme=dark"]);

    const dropped = { cookie, connection: "close, Keystead-Id, Keystead-Person-Signature" };
    const [reply] = await once(get(`${own.url}/dropped`, { headers: dropped }), "response");
    reply.resume();
    assert.deepEqual([own.seen.at(-1).url, told()[0]], ["/dropped", "p1"]);

    const count = own.seen.length;
    for (const path of ["/admin", "/%41dmin/a", "//admin/", "/admin/a/..%2f..%2fb"]) {
      assert.equal((await send(own.url + path, { headers: { cookie, "x-original-uri": "/" } })).status, 403, path);
    }
    assert.equal(own.seen.length, count);
    for (const path of ["auth", "auth?a", "%61uth", "/auth"]) {
      const direct = await send(`${own.url}/_keystead/${path}`, { headers: { cookie } });
      assert.equal(direct.headers.get("keystead-person-signature"), null, path);
    }
    own.gate.child.kill();
    await own.gate.closed;
    assert.ok((await send(own.url, { headers: { cookie } })).status >= 500);
  });
}
