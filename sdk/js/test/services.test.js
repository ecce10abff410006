// Identity, service tokens, machine tokens and shared folders.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { openShare, parseShareLink, sessionFromToken } from "keystead";
import { checkServiceClaims, identify } from "keystead/node";
import { approved, authenticator, collect, homeserver, printed, reaches, typedCode, user } from "./support/stack.js";

const [here, there] = [await homeserver(), await homeserver()];
after(() => Promise.all([here.stop(), there.stop()]));
const [alice, bob] = [await user(here.url), await user(there.url)];
const { relay } = here;

/** `meanwhile` runs once the authenticator has answered, and before the service acts on that. */
async function identityOf(keystead, meanwhile) {
  const request = await identify({ app: "service.example.com", relay: there.relay, requireCode: true });
  const approving = keystead.start("approve", request.link, "--yes");
  // Its exit status follows the service's verdict, which is what is under test.
  const exited = approving.catch(() => undefined);
  try {
    const code = await typedCode(approving);
    await reaches(request, "needs_code");
    await meanwhile?.();
    request.submitCode(code);
    return await request.wait();
  } finally {
    await request.cancel();
    await exited;
  }
}

test("a back end learns who the user is, and no grant is made", async () => {
  const before = (await alice.sessions()).length;
  assert.deepEqual(await identityOf(alice), { user: alice.key, device: undefined });
  assert.equal((await alice.sessions()).length, before);
  await assert.rejects(identify({ app: "service.example.com", relay, challenge: "short" }), { code: "malformed" });
});

test("a device identifies its user only while its homeserver vouches for it", async () => {
  const laptop = authenticator();
  const joining = laptop.start("device", "join", "--relay", relay);
  const [, link] = await printed(joining, /(keystead:\/\/device\S+)\s/);
  await Promise.all([alice.approve(link, "--device"), joining]);
  const [{ key }] = JSON.parse(await alice("device", "list", "--json"));
  assert.deepEqual(await identityOf(laptop), { user: alice.key, device: key });
  await assert.rejects(identityOf(laptop, here.stop), { code: "network" }).finally(here.start);
  const uncollected = await identify({ app: "service.example.com", relay });
  await Promise.all([laptop.approve(uncollected.link), reaches(uncollected, "approved")]);
  assert.deepEqual(await uncollected.wait(), { user: alice.key, device: key });
  await assert.rejects(
    identityOf(laptop, () => alice("device", "revoke", key)),
    { code: "device_revoked" },
  );
  await assert.rejects(uncollected.wait(), { code: "device_revoked" });
});

test("jose verifies a service token against the JWKS, and its mandate holds the issuer to this user", async () => {
  const audience = "search.example.com";
  const session = await approved(alice, { relay, services: [audience] });
  assert.deepEqual(session.services, [audience]);
  const { token, expiresAt } = await session.serviceToken(audience, { method: "query" });

  const jwks = (server) =>
    createRemoteJWKSet(new URL(`${server.url}/.well-known/jwks.json`), { timeoutDuration: 60_000 });
  const pins = { issuer: here.url, audience, algorithms: ["EdDSA"], typ: "keystead+jwt" };
  const { payload } = await jwtVerify(token, jwks(here), pins);
  assert.deepEqual([payload.exp - payload.iat, payload.exp * 1000], [60, expiresAt.getTime()]);
  assert.deepEqual(checkServiceClaims(payload, "query"), { user: alice.key, app: "notes.example.com" });

  await assert.rejects(jwtVerify(token, jwks(there), pins), { code: /^ERR_JW/ });
  await assert.rejects(jwtVerify(token, jwks(here), { ...pins, audience: "other.example.com" }), { claim: "aud" });
  assert.throws(() => checkServiceClaims(payload, "delete"), { code: "mismatch" });
  for (const [claims, code] of [
    [{ sub: bob.key }, "mismatch"],
    [{ iss: there.url }, "mismatch"],
    [{ client_id: "other.example.com" }, "mismatch"],
    [{ aud: "other.example.com" }, "wrong_audience"],
    [{ exp: payload.iat + 301 }, "malformed"],
    [{ mandate: undefined }, "malformed"],
  ]) {
    assert.throws(() => checkServiceClaims({ ...payload, ...claims }, "query"), { code });
  }
  await assert.rejects(session.serviceToken("other.example.com"), { code: "not_approved" });
});

test("a machine token is a session within its capabilities, until it is revoked", async () => {
  const token = await alice("token", "create", "--name", "ci", "--caps", "/pub/site/:rw");
  const session = await sessionFromToken(here.url, `${token}\n`);
  assert.deepEqual([session.user, session.capabilities], [alice.key, "/pub/site/:rw"]);
  await session.files.put("/pub/site/index.txt", "hello");
  await assert.rejects(session.files.put("/pub/other", ""), { code: "missing_capability" });
  await assert.rejects(session.visit(there.url, bob.key), { code: "unsupported" });
  await alice("revoke", session.grantId);
  await assert.rejects(session.check(), { status: 401 });
  assert.equal(await session.ended, "revoked");
});

test("two users on two homeservers edit one folder with live events, until the member is removed", async () => {
  const owner = await approved(alice, { relay, capabilities: "/priv/:rw" });
  await owner.files.put("/priv/diary", "mine");
  const link = await alice("share", "create", "/priv/team é/", "--kind", "join", "--role", "writer");
  const invite = parseShareLink(`<${link}>\n`);
  const member = await approved(bob, { relay: there.relay, shared: `${invite.owner}${invite.folder}:rw` });
  assert.deepEqual(member.shared, { [alice.key]: "/priv/team é/:rw" });
  await assert.rejects(member.visit(here.url, alice.key), { code: "not_member" });

  const { files, folder } = await member.join(link);
  const watches = [await owner.files.watch({ paths: [folder] }), await files.watch({ paths: [folder] })];
  const { etag } = await owner.files.put(`${folder}plan`, "draft");
  await files.put(`${folder}plan`, "final", { ifMatch: etag });
  for (const watch of watches) {
    assert.deepEqual(
      (await collect(watch, 2)).map(({ author }) => author),
      [alice.key, bob.key],
    );
  }
  await assert.rejects(files.text("/priv/diary"), { code: "missing_capability" });

  const again = await member.visit(here.url, alice.key);
  assert.equal(await again.text(`${folder}plan`), "final");
  const open = await files.watch({ paths: [folder] });
  await Promise.all([assert.rejects(collect(open), { code: "not_member" }), alice("share", "remove", bob.key)]);
  await assert.rejects(again.text(`${folder}plan`), { code: "not_member" });
  await member.check();
});

test("a read link lists, reads and follows its folder, and nothing else", async () => {
  const owner = await approved(alice, { relay, capabilities: "/priv/:rw" });
  const link = await alice("share", "create", "/priv/album/", "--kind", "read");
  assert.throws(() => openShare(link), { code: "forbidden_address" });
  assert.throws(() => openShare(link.split("?")[0]), { code: "malformed" });
  const { files, folder } = openShare(link, { allowPrivateHosts: true });
  const watch = await files.watch({ paths: [folder] });
  await owner.files.put("/priv/album/a+b", "photo");
  const [[event], [entry]] = [await collect(watch, 1), await collect(files.list(folder))];
  assert.deepEqual([event.path, await files.text(entry.path)], ["/priv/album/a+b", "photo"]);
  assert.equal(await (await fetch(await files.url(entry.path))).text(), "photo");
  await assert.rejects(files.put(entry.path, ""), { code: "unauthenticated" });
  await assert.rejects(files.text("/priv/diary"), { status: 403 });

  const one = openShare(await alice("share", "create", entry.path, "--kind", "read"), { allowPrivateHosts: true });
  assert.deepEqual([one.folder, one.path, await one.files.text(one.path)], [folder, entry.path, "photo"]);

  const ticket = await owner.files.url(entry.path);
  assert.equal(await (await fetch(ticket)).text(), "photo");
  assert.equal((await fetch(ticket.replace("album/a%2Bb", "diary"))).status, 401);
});
