// `keystead/signer` against the real homeserver and the real `keystead` command.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { signIn } from "keystead";
import { VerifiedApp, identify } from "keystead/node";
import {
  Signer,
  findHomeserver,
  generatePhrase,
  joinAsDevice,
  keyFromPhrase,
  randomKey,
  reviewLink,
} from "keystead/signer";
import { allows, intersection, within } from "../dist/protocol/capabilities.js";
import { inboxes, sealOutcome } from "../dist/protocol/inboxes.js";
import { formatLink, parseLink } from "../dist/protocol/link.js";
import { signer as onlooker } from "./support/signer.js";
import { homeserver, reaches, serve, user } from "./support/stack.js";

const server = await homeserver();
after(server.stop);
const { relay } = server;
const { homeserver: home } = await findHomeserver(server.url);
const root = Signer.root(await keyFromPhrase(generatePhrase()), home);
await root.signUp();

async function device(terms) {
  const key = randomKey();
  return Signer.device(key, await root.certify(key.publicKey, "phone", terms));
}
const phone = await device({ capabilities: "/:rw", manage: true });

async function ask(t, options, start = signIn) {
  const request = await start({
    app: "notes.example",
    relay,
    ...(start === signIn && { capabilities: "/pub/notes/:rw" }),
    ...options,
  });
  t.after(() => request.cancel());
  return request;
}
const review = (request, options, signer = phone) => reviewLink(request.link, signer.account, options);
const altered = ({ link }, changes) => ({ link: formatLink({ ...parseLink(link), ...changes }) });

test("a phrase gives Pubky Ring's key however it is written, and a mistake is named without quoting a word", async () => {
  const numbered = Array.from({ length: 11 }, (_, index) => `${index + 1}. Abandon\r\n`).join("");
  for (const start of ["abandon ".repeat(11), `\uFEFF${"ABANDON,\u00a0".repeat(11)}`, numbered]) {
    const { publicKey } = await keyFromPhrase(`${start}about`);
    assert.equal(publicKey, "aihfhgdfshrj8nz9ofo7khayc1mgcqa4wrrdjahs5tmgo4pna3iy");
  }
  for (const [last, fault] of [
    ["", "has 11"],
    ["abuot", "word 12"],
    ["zoo", "checksum"],
  ]) {
    await assert.rejects(
      keyFromPhrase("abandon ".repeat(11) + last),
      ({ message }) => message.includes(fault) && !/abandon|abuot/.test(message),
    );
  }
});

test("a homeserver's key is believed only at the URL that it signed", async (t) => {
  const honest = await homeserver({ KEYSTEAD_PUBLIC_URL: "https://home.example" });
  const page = await serve((_, response) => response.end("<html>"));
  t.after(() => Promise.all([honest.stop(), page.stop()]));
  await assert.rejects(findHomeserver(honest.url), {
    code: "wrong_audience",
    message: /calls itself https:..home.example/,
  });
  for (const url of [page.url, relay + "/a/b"])
    await assert.rejects(findHomeserver(url), { message: /not a Keystead homeserver/ });
});

test("an approval can only narrow a request", async (t) => {
  const owner = randomKey().publicKey;
  const request = await ask(t, {
    services: "a.example,b.example",
    shared: `${owner}/priv/team/:rw`,
    requireCode: true,
  });
  const prompt = await review(request);
  await reaches(request, "scanned");
  assert.equal(prompt.request.code, request.requestCode);
  for (const wider of [
    { capabilities: "/pub/:r" },
    { capabilities: "/pub/notes/:e" },
    { services: ["c.example"] },
    { shared: { [owner]: "/priv/:r" } },
    { shared: { [home.key]: "/priv/team/:r" } },
    { manage: true },
  ]) {
    await assert.rejects(prompt.approve(phone, wider), { code: "exceeds_authority" });
  }
  await assert.rejects(prompt.approve(phone, { lifetime: 0 }), { code: "malformed" });
  await assert.rejects(prompt.approve(Signer.root(randomKey(), home)), { code: "mismatch" });

  const less = { capabilities: "/pub/notes/a/:r", services: ["b.example"], shared: { [owner]: "/priv/team/:r" } };
  const answered = await prompt.approve(phone, { ...less, lifetime: 3600 });
  await reaches(request, "needs_code");
  request.submitCode(answered.typedCode);
  const { capabilities, services, shared, expiresAt } = await request.wait();
  assert.deepEqual({ capabilities, services, shared }, less);
  assert.ok(expiresAt - Date.now() <= 3600_000);
  assert.equal(await answered.collected(), true);
  const manager = await phone.manage();
  assert.deepEqual(
    (await manager.grants()).map((grant) => [grant.services, grant.shared]),
    [[less.services, less.shared]],
  );
  await manager.signOut();
});

test("a device gives no more than its certificate, and nothing once that is revoked or has expired", async (t) => {
  const narrow = await device({ capabilities: "/pub/:r", lifetime: 600 });
  const request = await ask(t, { capabilities: "/pub/notes/:rw,/priv/notes/:rw" });
  const prompt = await review(request, {}, narrow);
  assert.deepEqual([prompt.terms.capabilities, prompt.terms.lifetime <= 600], ["/pub/notes/:r", true]);
  await assert.rejects(prompt.approve(narrow, { capabilities: "/pub/notes/:rw" }), { message: /beyond this device's/ });
  await assert.rejects(narrow.manage(), { code: "not_manager" });
  await assert.rejects(narrow.certify(randomKey().publicKey, "other", {}), { code: "root_only" });
  await assert.rejects(root.certify(root.account.user, "self", {}), { message: /root key/ });
  await prompt.approve(narrow, { lifetime: 86_400 });
  assert.deepEqual((await request.wait()).expiresAt, narrow.account.device.expiresAt);

  const next = await ask(t, { lifetime: 3600 });
  await (await root.manage()).revokeDevice(narrow.account.device.key);
  await assert.rejects(review(next, {}, narrow), { code: "device_revoked" });
  const later = Date.now() + 601_000;
  t.mock.method(Date, "now", () => later);
  await assert.rejects(review(next, {}, narrow), { code: "device_expired" });
  await assert.rejects(phone.manage(), { code: "clock_skew", message: /this device's clock/ });
});

test("an intersection allows exactly what both lists do", () => {
  let seed = 16;
  const pick = (list) => list[(seed = (seed * 48271) % 2147483647) % list.length];
  const scopes = ["/", "/pub/", "/pub/a", "/pub/a/", "/pub/ab/", "/pub/a/b", "/priv/", "/priv/a/"];
  const list = () =>
    Array.from({ length: pick([0, 1, 2, 3]) }, () => `${pick(scopes)}:${pick(["r", "w", "rw"])}`).join();
  for (let round = 0; round < 500; round++) {
    const [first, second] = [list(), list()];
    const both = intersection(first, second);
    assert.ok(within(both, first) && within(both, second));
    for (const [path, action] of scopes.flatMap((scope) => [
      [scope, "r"],
      [`${scope}x`, "w"],
    ])) {
      assert.equal(
        allows(both, path, action),
        allows(first, path, action) && allows(second, path, action),
        `${first} ${second}`,
      );
    }
  }
});

test("only the app's own origin, on HTTPS or loopback, can hand a link over", async (t) => {
  const request = await ask(t);
  assert.equal((await review(request)).issuer.attested, false);
  assert.equal((await review(request, { origin: "https://notes.example" })).issuer.attested, true);
  assert.ok(
    (await review(altered(request, { app: "localhost:81" }), { origin: "http://localhost:81" })).issuer.attested,
  );
  for (const origin of [
    "https://evil.example",
    "http://notes.example",
    "https://notes.example:444",
    "https://a.notes.example",
    "null",
    "",
  ]) {
    await assert.rejects(review(request, { origin }), { code: "wrong_origin" }, origin);
  }
  await assert.rejects(review(altered(request, { kind: "device" }), { origin: "https://notes.example" }), {
    code: "wrong_origin",
  });
});

test("a signed link is held to its domain's manifest", async (t) => {
  let served;
  const site = await serve((_, response) =>
    served ? response.end(served) : response.writeHead(404).end('{"detail":"Verified"}'),
  );
  t.after(site.stop);
  const app = new URL(site.url).host;
  const sets = [{ name: "a", description: "Publish", capabilities: "/pub/notes/:rw" }];
  const notes = new VerifiedApp({
    app,
    secretKey: VerifiedApp.generateKey(),
    manifest: { name: "Notes", capabilities: "/pub/notes/:rw", relays: [relay], permission_sets: sets },
  });
  const request = await ask(t, { app, sign: notes.sign });
  const under = (changes) => ((served = JSON.stringify({ ...notes.manifest, ...changes })), review(request));

  assert.deepEqual((await review(request)).issuer, {
    attested: false,
    signature: "unchecked",
    fault: "the site answered 404",
    permissionSets: [],
  });
  const current = await under({});
  assert.deepEqual([current.issuer.signature, current.issuer.name], ["current", "Notes"]);
  assert.deepEqual(
    [current.reasons(current.terms).length, current.reasons(current.narrow({ capabilities: "" })).length],
    [1, 0],
  );
  assert.equal((await under({ keys: [{ ...notes.manifest.keys[0], retired: true }] })).issuer.signature, "retired");
  assert.match((await under({ name: "a".repeat(70_000) })).issuer.fault, /longer than/);
  await assert.rejects(under({ keys: [] }), { code: "unlisted_key" });
  await assert.rejects(under({ capabilities: "/pub/notes/:r" }), { code: "exceeds_authority" });
  await assert.rejects(review(altered(request, { capabilities: "/:rw" })), { code: "bad_signature" });
});

test("a link that cannot be answered is refused with its cause", async (t) => {
  const request = await ask(t);
  await assert.rejects(review({ link: " pubkyauth://signin?caps=/:rw" }), { message: /Pubky link.*keystead approve/ });
  await assert.rejects(review(altered(request, { expiresAt: 1 })), { code: "expired" });
  await assert.rejects(review(altered(request, { user: home.key })), { message: /accepts only the account/ });
  const remote = { account: { user: home.key, homeserver: { ...home, url: "https://home.example" } } };
  await assert.rejects(review(request, {}, remote), { code: "forbidden_address" });
  await assert.rejects((await review(altered(request, { sealingKey: "A".repeat(43) }))).deny(), { code: "malformed" });

  const prompt = await review(request);
  await request.cancel();
  assert.equal((await prompt.closed()).code, "cancelled");
  await assert.rejects(review(request), { code: "cancelled" });
  await assert.rejects((await prompt.deny()).collected(), { code: "cancelled" });
});

test("the user learns that an onlooker answered first, and the app learns of a denial", async (t) => {
  const request = await ask(t);
  const prompt = await review(request);
  await (await onlooker(server.url)).approve(request.link);
  assert.equal((await prompt.closed()).code, "already_answered");
  await assert.rejects(prompt.approve(phone), { code: "already_answered" });
  await assert.rejects(review(request), { code: "already_answered" });

  const denied = await ask(t, { requireCode: true });
  const answered = await (await review(denied)).deny();
  await assert.rejects(denied.wait(), { code: "denied" });
  assert.deepEqual([answered.typedCode, await answered.collected()], [undefined, true]);
});

test("an app that could not use the answer, or that used another, says so", async (t) => {
  const request = await ask(t, { requireCode: true });
  const answered = await (await review(request)).approve(phone);
  await reaches(request, "needs_code");
  request.submitCode(answered.typedCode === "000000" ? "000001" : "000000");
  await assert.rejects(answered.collected(), { code: "app_failed" });

  // A relay that lets a second answer in leaves only the app's outcome to tell.
  const key = randomKey();
  const own = altered(request, { clientKey: key.publicKey, secret: key.secret });
  const link = parseLink(own.link);
  const second = await (await review(own)).approve(phone);
  const body = await sealOutcome(link, key, { ending: "completed", answer: key.secret });
  await fetch(inboxes(link).outcome, { method: "POST", body });
  await assert.rejects(second.collected(), { code: "overtaken" });
});

test("a device names its user to a service", async (t) => {
  const request = await ask(t, {}, identify);
  await (await review(request)).approve(phone);
  assert.deepEqual(await request.wait(), { user: root.account.user, device: phone.account.device.key });
});

test("a device joins by `keystead approve`, and a pinned one takes no other account's certificate", async (t) => {
  const alice = await user(server.url);
  const key = randomKey();
  const request = await ask(t, { key, name: "tablet", user: alice.key }, joinAsDevice);
  await alice.approve(request.link, "--device", "--manage");
  const { device: joined } = await request.wait();
  const [listed] = await (await Signer.device(key, joined.certificate).manage()).devices();
  assert.deepEqual([listed.key, listed.name], [key.publicKey, "tablet"]);
  assert.throws(() => Signer.device(randomKey(), joined.certificate), { code: "mismatch" });

  const pinned = await ask(t, { key, name: "tablet", user: alice.key }, joinAsDevice);
  await assert.rejects(review(pinned, {}, root), { code: "mismatch" });
});
