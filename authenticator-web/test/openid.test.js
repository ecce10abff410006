// An app that never heard of Keystead, signed in to through the gate.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import * as openid from "openid-client";
import { binaries, startServer } from "../../sdk/js/scripts/binaries.js";
import { launch, open } from "../../sdk/js/test/support/browser.js";
import { scratch, serve } from "../../sdk/js/test/support/stack.js";
import { commandLine, givePassphrase, inspect, newcomer, press, sees } from "./support/person.js";
import { freePort, startSite } from "./support/site.js";

test("openid-client signs in with the browser's approval, until its device is revoked", async (t) => {
  const [site, browser, app] = [await startSite(), await launch(), await serve((_, response) => response.end("Hello"))];
  const { page, phrase } = await newcomer(browser, t, site, "passphrase");
  const keystead = await commandLine(phrase, site.server.url);
  const [folder, address, redirect_uri] = [scratch(), `127.0.0.1:${await freePort()}`, `${app.url}/callback`];
  const [people, clients] = [join(folder, "people"), join(folder, "clients")];
  writeFileSync(people, `[[person]]\nid = "p1"\nkeys = ["${keystead.key}"]`);
  writeFileSync(clients, `[[client]]\nid = "wiki"\nredirect-uris = ["${redirect_uri}"]`);
  const flags = { site: `http://${address}`, listen: address, relay: site.server.relay, people, clients };
  const args = Object.entries({ ...flags, "authenticator-url": site.url, "typed-code": "off" });
  const gate = await startServer(
    join(binaries(), "keystead-gate"),
    args.map(([name, value]) => `--${name}=${value}`),
  );
  t.after(() => Promise.all([browser.close(), site.stop(), app.stop(), gate.stop()]));

  const execute = [openid.allowInsecureRequests];
  const config = await openid.discovery(new URL(gate.url), "wiki", undefined, openid.None(), { execute });
  const pkceCodeVerifier = openid.randomPKCECodeVerifier();
  const code_challenge = await openid.calculatePKCECodeChallenge(pkceCodeVerifier);
  const request = { redirect_uri, scope: "openid offline_access", code_challenge, code_challenge_method: "S256" };
  const door = await open(page.context(), openid.buildAuthorizationUrl(config, request).href);
  const [popup] = await Promise.all([page.context().waitForEvent("page"), press(door, "Open authenticator")]);
  await sees(popup, `Your browser confirms that this request comes from ${address}.`);
  await inspect(door, "gate-openid");
  await press(popup, "Approve");
  await givePassphrase(popup);
  await door.waitForURL(`${redirect_uri}?*`);
  const tokens = await openid.authorizationCodeGrant(config, new URL(door.url()), { pkceCodeVerifier });
  const refreshed = await openid.refreshTokenGrant(config, tokens.refresh_token);
  assert.equal(refreshed.claims().sub, "p1");

  const [{ key }] = JSON.parse(await keystead("device", "list", "--json"));
  await keystead("device", "revoke", key);
  await assert.rejects(openid.refreshTokenGrant(config, refreshed.refresh_token), { error: "invalid_grant" });
});
