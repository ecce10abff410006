// Other people's OpenID Connect clients, provider and wallet code, unmodified, against the gate.
// Apps are at `localhost` and the gate at 127.0.0.1, so that the browser holds them to be different sites.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { generateKeyPairSync, sign } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";

import { getAddressDecoder } from "@solana/addresses";
import { createSignInMessage, verifySignIn } from "@solana/wallet-standard-util";
import { Provider } from "oidc-provider";
import * as openid from "openid-client";

import { launchBrowser, picture, scan, type, visit } from "./browser.js";
import * as stack from "./stack.js";

const SECRET = "p+q%41:0123456789/é";
const PLAIN_SECRET = "0123456789abcdef";
const PERSON = {
  sub: "p1",
  preferred_username: "zoe",
  name: "Zoë",
  email: "p1@example.com",
  email_verified: true,
  groups: ["staff"],
};

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const described = (claims) => Object.fromEntries(Object.keys(PERSON).map((name) => [name, claims[name]]));
let browser, alice, gate, issuer, app, callback, ports, upstream;

const people = (more = "") => `[[person]]
  id = "p1"
  username = "zoe"
  name = "Zoë"
  email = "p1@example.com"
  groups = ["staff"]
  keys = ["${alice.key}"]
  ${more}`;

before(async () => {
  const homeserver = await stack.startHomeserver();
  [alice, browser, app] = await Promise.all([stack.newUser(homeserver), launchBrowser(), stack.startApp()]);
  ports = {};
  for (const name of ["gate", "flask", "apache", "upstream"]) ports[name] = await stack.freePort();
  [issuer, callback] = [`http://127.0.0.1:${ports.gate}`, `http://localhost:${app.port}/callback`];
  const entry = (id, secret, address) =>
    `[[client]]\nid = "${id}"\nname = "Team wiki"\nsecret = "${secret}"\nredirect-uris = ["${address}"]`;
  const clients = `
    ${entry("node", SECRET, callback)}
    ${entry("flask", PLAIN_SECRET, `http://localhost:${ports.flask}/callback`)}
    ${entry("apache", PLAIN_SECRET, `http://localhost:${ports.apache}/callback`)}
    [[client]]
    id = "spa"
    redirect-uris = ["${callback}"]
    [[provider]]
    id = "corp"
    name = "Corp"
    issuer = "http://localhost:${ports.upstream}"
    client-id = "gate"
    secret = "${PLAIN_SECRET}"`;
  const flags = ["--listen", `127.0.0.1:${ports.gate}`, "--data-dir", stack.scratch(), "--sign-links", "--solana"];
  gate = await stack.startGate(homeserver, issuer, { people: people(), clients }, flags);
});

after(async () => {
  upstream?.close().closeAllConnections();
  await browser?.close();
  await stack.stopAll();
});

const approve = async (page) => type(page, await alice.approve(await scan(page)));

/** An `openid-client` that also checks signatures, which it otherwise leaves to TLS. */
function client(id = "node", authentication = openid.ClientSecretBasic(SECRET)) {
  const execute = [openid.allowInsecureRequests, openid.enableNonRepudiationChecks];
  return openid.discovery(new URL(issuer), id, undefined, authentication, { execute });
}

/** A request's address, and `finish`, which waits for the browser to be back and redeems its code. */
async function request(config, more = {}) {
  const [pkceCodeVerifier, state, nonce] = [
    openid.randomPKCECodeVerifier(),
    openid.randomState(),
    openid.randomNonce(),
  ];
  const code_challenge = await openid.calculatePKCECodeChallenge(pkceCodeVerifier);
  const own = { redirect_uri: callback, scope: "openid", state, nonce, code_challenge, code_challenge_method: "S256" };
  const checks = { pkceCodeVerifier, expectedState: state, expectedNonce: nonce, maxAge: more.max_age };
  return {
    address: openid.buildAuthorizationUrl(config, { ...own, ...more }).href,
    async finish(page) {
      await page.waitForURL(`${callback}*`);
      const { url, method, headers, body } = app.seen.at(-1);
      const reply = new Request(new URL(url, callback), { method, headers, body: body || undefined });
      return openid.authorizationCodeGrant(config, reply, checks);
    },
  };
}

/** Sends the parameters of `address` as a form of the app's page. */
async function submit(page, address) {
  await page.evaluate((href) => {
    const { origin, pathname, searchParams } = new URL(href);
    const form = Object.assign(document.createElement("form"), { method: "post", action: origin + pathname });
    for (const [name, value] of searchParams)
      form.append(Object.assign(document.createElement("input"), { name, value }));
    document.body.appendChild(form).submit();
  }, address);
}

test("openid-client signs in, refreshes, revokes and signs out", async (t) => {
  const config = await client();
  const first = await request(config);
  const page = await visit(browser, t, first.address, { viewport: { width: 560, height: 900 } });
  await page.getByRole("heading", { name: "Sign in to Team wiki" }).waitFor();
  await scan(page);
  await picture(page, "openid");
  await approve(page);
  const tokens = await first.finish(page);
  assert.deepEqual(described(tokens.claims()), PERSON);
  const refreshed = await openid.refreshTokenGrant(config, tokens.refresh_token);
  assert.deepEqual(await openid.fetchUserInfo(config, refreshed.access_token, "p1"), PERSON);
  await openid.tokenRevocation(config, refreshed.refresh_token);
  await assert.rejects(openid.refreshTokenGrant(config, refreshed.refresh_token), { error: "invalid_grant" });

  const posted = await request(await client("node", openid.ClientSecretPost(SECRET)), { response_mode: "form_post" });
  await submit(page, posted.address);
  await page.waitForURL(callback);
  assert.equal((await posted.finish(page)).claims().sub, "p1");

  const again = await request(await client("spa", openid.None()), { prompt: "login", max_age: 0 });
  await page.goto(again.address);
  await approve(page);
  const { id_token, access_token } = await again.finish(page);
  const ask = async ([address, token]) => (await fetch(address, { headers: { authorization: token } })).json();
  assert.deepEqual(
    await page.evaluate(ask, [config.serverMetadata().userinfo_endpoint, `Bearer ${access_token}`]),
    PERSON,
  );

  await page.goto(issuer);
  await page.getByText("You are Zoë.").waitFor();
  await picture(page, "home");
  const leave = { post_logout_redirect_uri: callback, state: "left" };
  await page.goto(openid.buildEndSessionUrl(config, { ...leave, id_token_hint: id_token }).href);
  await page.getByText("is of another app").waitFor();
  await picture(page, "refusal");
  await page.goto(callback);
  await submit(page, openid.buildEndSessionUrl(config, leave).href);
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.waitForURL(`${callback}?state=left`);
  const silent = await request(config, { prompt: "none" });
  await page.goto(silent.address);
  await assert.rejects(silent.finish(page), { error: "login_required" });
});

test("Authlib signs in to a Flask app", async (t) => {
  const python = here("node_modules/.venv/bin/python");
  if (!existsSync(python)) execFileSync("python3", ["-m", "venv", here("node_modules/.venv")]);
  execFileSync(python, ["-m", "pip", "install", "--quiet", "--no-compile", "-r", here("requirements.txt")]);
  const flask = stack.start(python, [here("authlib_app.py"), ports.flask, issuer, PLAIN_SECRET]);
  await stack.answering(flask, `http://127.0.0.1:${ports.flask}/`);
  const page = await visit(browser, t, `http://localhost:${ports.flask}/`);
  const [reply] = await Promise.all([page.waitForResponse(/callback\?/), approve(page)]);
  assert.equal(reply.status(), 200, flask.stderr);
  const { id_token, userinfo } = await reply.json();
  assert.deepEqual([described(id_token), userinfo], [PERSON, PERSON]);
});

test("Apache's mod_auth_openidc signs in, requires a group, and signs out", async (t) => {
  const [own, url] = [stack.scratch(), `http://localhost:${ports.apache}`];
  const modules = "mpm_event authn_core authz_core authz_user auth_openidc proxy proxy_http".split(" ");
  writeFileSync(
    join(own, "httpd.conf"),
    `${modules.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join("\n")}
    ServerName localhost
    Listen 127.0.0.1:${ports.apache}
    PidFile httpd.pid
    ErrorLog "|/bin/cat"
    ${process.getuid() === 0 ? "User nobody\nGroup nogroup" : ""}
    OIDCProviderMetadataURL ${issuer}/.well-known/openid-configuration
    OIDCClientID apache
    OIDCClientSecret ${PLAIN_SECRET}
    OIDCRedirectURI ${url}/callback
    OIDCCryptoPassphrase only-for-this-test
    ProxyPass / http://127.0.0.1:${app.port}/
    <Location />
      AuthType openid-connect
      Require claim groups:staff
    </Location>`,
  );
  await stack.answering(stack.start(stack.installed("apache2"), ["-d", own, "-f", "httpd.conf", "-DFOREGROUND"]), url);
  const page = await visit(browser, t, `${url}/page`);
  await approve(page);
  await page.getByText("The wiki").waitFor();
  const { url: path, headers } = app.seen.at(-1);
  assert.deepEqual([path, headers.oidc_claim_sub, headers.oidc_claim_email], ["/page", "p1", PERSON.email]);

  await page.goto(`${url}/callback?logout=`);
  await page.locator("#qr").waitFor();
});

test("a login at oidc-provider gives the same subject as the person's key", async (t) => {
  const clients = [
    { client_id: "gate", client_secret: PLAIN_SECRET, redirect_uris: [`${issuer}/_keystead/login/corp`] },
  ];
  upstream = new Provider(`http://localhost:${ports.upstream}`, { clients }).listen(ports.upstream, "127.0.0.1");
  const config = await client();
  const first = await request(config);
  const page = await visit(browser, t, first.address);
  const logIn = async () => {
    await page.getByRole("button", { name: "Continue with Corp" }).click();
    await page.locator("[name=login]").fill("12345");
    await page.locator("[name=password]").fill("any");
    await page.getByRole("button", { name: "Sign-in" }).click();
  };
  await logIn();
  await page.getByRole("button", { name: "Continue" }).click();
  await page.getByText("You are not on this site's list").waitFor();
  await picture(page, "not-listed-upstream");
  gate.write("people", people(await page.locator("code").innerText()));
  await page.getByText("Try again").click();
  await page.getByRole("button", { name: "Continue with Corp" }).click();
  assert.deepEqual(described((await first.finish(page)).claims()), PERSON);

  const again = await request(config, { max_age: 60 });
  await page.goto(again.address);
  await logIn();
  assert.equal((await again.finish(page)).claims().sub, "p1");
});

test("a Solana wallet gives the same subject as the person's key", async (t) => {
  const keys = generateKeyPairSync("ed25519");
  const publicKey = Buffer.from(keys.publicKey.export({ format: "jwk" }).x, "base64url");
  const address = getAddressDecoder().decode(publicKey);
  const first = await request(await client());
  const page = await visit(browser, t, first.address, { colorScheme: "dark", viewport: { width: 340, height: 900 } });
  await page.getByRole("button", { name: "Continue with a Solana wallet" }).click();
  await page.getByText("This browser has no wallet").waitFor();

  await page.exposeFunction("signMessage", (input) => {
    const signedMessage = createSignInMessage({ ...input, address });
    const signature = sign(null, signedMessage, keys.privateKey);
    assert.ok(verifySignIn(input, { account: { address, publicKey }, signedMessage, signature }));
    assert.equal(input.domain, new URL(issuer).host);
    return { account: { address }, signature: [...signature] };
  });
  await page.evaluate(() => {
    const signIn = async (input) => {
      const { account, signature } = await window.signMessage(input);
      return [{ account, signature: new Uint8Array(signature) }];
    };
    const wallet = { name: "<b>Purse", features: { "solana:signIn": { version: "1.0.0", signIn } } };
    dispatchEvent(new CustomEvent("wallet-standard:register-wallet", { detail: ({ register }) => register(wallet) }));
  });
  const button = page.getByRole("button", { name: "Continue with <b>Purse" });
  await button.click();
  const line = `logins = ["solana:${address}"]`;
  await page.getByText(line).waitFor();
  await picture(page, "wallet");
  gate.write("people", people(line));
  await button.click();
  assert.deepEqual(described((await first.finish(page)).claims()), PERSON);
});
