import assert from "node:assert/strict";
import { readFileSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { after, test } from "node:test";
import { inspect } from "node:util";
import { restoreSession, signIn } from "keystead";
import { VerifiedApp, fileStore } from "keystead/node";
import { post, signer } from "./support/signer.js";
import {
  approved,
  collect,
  eventually,
  homeserver,
  reaches,
  scratch,
  serve,
  typedCode,
  user,
} from "./support/stack.js";

const server = await homeserver();
after(server.stop);
const alice = await user(server.url);
const standIn = await signer(server.url);
const asking = { app: "notes.example.com", relay: server.relay, capabilities: "/pub/notes/:rw" };

async function ask(t, options) {
  const request = await signIn({ ...asking, ...options });
  t.after(() => request.cancel());
  return request;
}

async function withStandIn(t, options, changes) {
  const request = await ask(t, options);
  await standIn.approve(request.link, changes);
  return request.wait();
}

/** Stands before the homeserver. `change` sees each reply, and may replace it or, with nothing, lose it. */
async function proxy(t, change) {
  const front = await serve(async (request, response) => {
    const { authorization = "", "content-type": type = "text/plain" } = request.headers;
    const body = request.method === "GET" ? {} : { body: await buffer(request) };
    const headers = { ...(authorization && { authorization }), "content-type": type };
    const left = new AbortController();
    response.on("close", () => left.abort());
    const reply = await fetch(server.url + request.url, {
      method: request.method,
      headers,
      ...body,
      signal: left.signal,
    })
      .then(async (original) => change(request.url, new Response(await original.arrayBuffer(), original)))
      .catch(() => undefined);
    if (!reply) return void response.destroy();
    response.writeHead(reply.status, Object.fromEntries(reply.headers)).end(Buffer.from(await reply.arrayBuffer()));
  });
  t.after(front.stop);
  return front.url;
}

test("an approval gives a session, by way of each state", async (t) => {
  const request = await ask(t, { capabilities: ["/pub/notes/:rw", "/priv/notes/:rw"] });
  const states = collect(request.states());
  const { stdout, stderr } = await alice.start("approve", request.link, "--yes", "--caps", "/pub/notes/:rw");
  const session = await request.wait();
  assert.ok((stdout + stderr).includes(request.requestCode));
  // The relay may deliver the answer before the mark.
  assert.match((await states).join(), /^waiting,(scanned,)?connecting,approved$/);
  assert.deepEqual([session.user, session.capabilities], [alice.key, "/pub/notes/:rw"]);
  assert.deepEqual([session.can("w", "/pub/notes/a"), session.can("r", "/priv/notes/a")], [true, false]);
  assert.ok((await alice.sessions()).some(({ id }) => id === session.grantId));
  assert.doesNotMatch(inspect(session, { depth: 9 }) + JSON.stringify(session), /secret|bearer/i);
});

test("a denial is typed, and leaves the saved session as it was", async (t) => {
  const store = fileStore(scratch());
  const session = await approved(alice, { ...asking, store });
  const more = await ask(t, { capabilities: "/pub/:rw", user: session.user, store });
  await alice("deny", more.link);
  await assert.rejects(more.wait(), { code: "denied", retryable: false });
  assert.equal(more.state, "denied");
  await (await restoreSession({ ...asking, store })).check();
});

test("an unanswered request expires", async (t) => {
  const request = await ask(t, { lifetime: 1 });
  await assert.rejects(request.wait(), { code: "expired" });
  assert.equal(request.state, "expired");
});

test("the authenticator learns of a cancelled request", async (t) => {
  const request = await ask(t);
  await request.cancel();
  await assert.rejects(request.wait(), { code: "cancelled" });
  await assert.rejects(alice.approve(request.link), { stderr: /cancel/i });
});

test("the authenticator's code, typed with a blank, signs in; a slip of the finger is not the try", async (t) => {
  const request = await ask(t, { requireCode: true });
  const approving = alice.start("approve", request.link, "--yes");
  const code = await typedCode(approving);
  await reaches(request, "needs_code");
  assert.throws(() => request.submitCode("12345"), { code: "malformed" });
  request.submitCode(` ${code.slice(0, 3)} ${code.slice(3)}\n`);
  assert.equal((await request.wait()).user, alice.key);
  await approving;
});

test("a wrong code ends the request, also for a process that shares it", async (t) => {
  const options = { requireCode: true, store: fileStore(scratch()) };
  const [first, second] = [await ask(t, options), await ask(t, options)];
  await standIn.approve(first.link, { code: "123456" });
  await Promise.all([reaches(first, "needs_code"), reaches(second, "needs_code")]);
  first.submitCode("654321");
  await assert.rejects(first.wait(), { code: "wrong_code" });
  if (second.state === "needs_code") second.submitCode("123456");
  await assert.rejects(second.wait(), { code: "failed" });
  assert.notEqual((await ask(t, options)).link, first.link);
});

for (const [name, options, changes, code] of [
  ["from another account than the pinned one", { user: alice.key }, {}, "mismatch"],
  ["that grants more than was asked", {}, { capabilities: "/:rw" }, "exceeds_authority"],
  ["without the code that was asked for", { requireCode: true }, {}, "mismatch"],
  ["that is stale", {}, { issuedAt: 1 }, "expired"],
]) {
  test(`an answer ${name} gives no session`, (t) => assert.rejects(withStandIn(t, options, changes), { code }));
}

test("junk in the inbox fails the request", async (t) => {
  const request = await ask(t);
  await post(request.link, "junk");
  await assert.rejects(request.wait(), { code: "undecryptable" });
  assert.equal(request.state, "failed");
});

test("bad options are refused at once, by name", async () => {
  for (const [options, message] of [
    [{ app: "https://notes.example.com" }, /not a domain/],
    [{ relay: "ftp://127.0.0.1" }, /http or https/],
    [{ relay: undefined }, /relay is missing/],
    [{ capabilities: "pub/notes/:rw" }, /must start with \//],
    [{ capabilities: "/pub/notes/" }, /not a capability/],
    [{ message: "x".repeat(201) }, /200 characters/],
    [{ lifetime: Number.NaN }, /lifetime/],
    [{ shared: "/priv/team/:rw" }, /not a shared folder/],
    [{ capabilities: "/notes/:rw" }, /"\/notes\/" gives nothing/],
    [{ capabilities: "/pub:r" }, /"\/pub" gives nothing/],
    [{ capabilities: "", shared: `${alice.key}/team/:rw` }, /"\/team\/" gives nothing/],
    [{ requirecode: true }, /no option "requirecode"; the name is requireCode/],
    [{ mesage: "Hello" }, /no option "mesage"; the name is message/],
  ]) {
    await assert.rejects(signIn({ ...asking, ...options }), { code: "malformed", message });
  }
});

test("a useless capability beside a useful one only warns", async (t) => {
  const warn = t.mock.method(console, "warn", () => {});
  await (await signIn({ ...asking, capabilities: "/pub/a/:rw,/notes/:r" })).cancel();
  assert.match(warn.mock.calls[0].arguments[0], /"\/notes\/" gives nothing/);
});

test("a relay that is down, or has no inboxes there, gives no QR", async (t) => {
  const [gone, page] = [await serve(), await serve((_, response) => response.end("<html>"))];
  gone.stop();
  t.after(page.stop);
  await assert.rejects(ask(t, { relay: gone.url }), { code: "network", message: /the relay at .* does not answer/ });
  for (const relay of [server.url, page.url]) await assert.rejects(ask(t, { relay }), { message: /ends in \/inbox/ });
});

test("a request and then its session resume from private files", async (t) => {
  const folder = scratch();
  const store = fileStore(folder);
  const leaving = new AbortController();
  const first = await ask(t, { store, signal: leaving.signal });
  leaving.abort();
  await assert.rejects(first.wait(), { name: "AbortError" });
  await standIn.approve(first.link);
  const { grantId } = await (await ask(t, { store })).wait();

  const session = await restoreSession({ ...asking, store });
  assert.equal(session.grantId, grantId);
  await session.check();
  assert.deepEqual(
    new Set(readdirSync(folder).map((name) => statSync(join(folder, name)).mode & 0o777)),
    new Set([0o600]),
  );

  const file = join(folder, "session-of-notes.example.com.json");
  const saved = readFileSync(file, "utf8");
  writeFileSync(file, saved.replace('{"version":1', '{"version":2'));
  await assert.rejects(restoreSession({ ...asking, store }), { code: "unknown_version" });
  writeFileSync(file, `\uFEFF${saved}\r\n`);
  await session.signOut();
  assert.equal(await session.ended, "signed_out");
  assert.equal(await restoreSession({ ...asking, store }), undefined);
});

test("a lost reply to the exchange needs no new scan", async (t) => {
  let exchanges = 0;
  const url = await proxy(t, (route, reply) => (route === "/v1/sessions" && ++exchanges < 3 ? undefined : reply));
  await (await withStandIn(t, {}, { homeserver: url })).check();
  assert.equal(exchanges, 3);
});

test("a token that has gone stale since its exchange arrived still signs in", async (t) => {
  const stale = () => Response.json({ code: "clock_skew" }, { status: 401 });
  const url = await proxy(t, (route, reply) => (route === "/v1/sessions" ? stale() : reply));
  await (await withStandIn(t, {}, { homeserver: url })).check();
});

test("polling goes on after the relay's timeouts and refusals", async (t) => {
  const refusals = [408, 503, 408];
  const isAnswer = (reply) => Number(reply.headers.get("content-length")) > 512;
  const url = await proxy(t, async (_, reply) => {
    if (isAnswer(reply) && refusals.length > 0) return new Response("", { status: refusals.shift() });
    return reply;
  });
  assert.equal((await withStandIn(t, { relay: `${url}/inbox` })).user, standIn.key);
  assert.deepEqual(refusals, []);
});

test("a bearer that the receipt does not name is refused", async (t) => {
  const url = await proxy(t, async (_, reply) => Response.json({ ...(await reply.json()), bearer: "another" }));
  await assert.rejects(withStandIn(t, {}, { homeserver: url }), { code: "mismatch" });
});

test("calls share one renewal, even when the local clock is hours wrong", async (t) => {
  const renewals = [];
  const url = await proxy(t, (route, reply) => (route.endsWith("/renew") && renewals.push(reply.status), reply));
  const session = await withStandIn(t, {}, { homeserver: url });
  const later = Date.now() + 2 * 3600_000;
  t.mock.method(Date, "now", () => later);
  await Promise.all([session.check(), session.check(), session.check()]);
  assert.deepEqual(renewals, [401, 200]);
});

test("a session that was pushed out by newer ones renews", async (t) => {
  const store = fileStore(scratch());
  const session = await withStandIn(t, { store });
  for (let tab = 0; tab < 17; tab++) await (await restoreSession({ ...asking, store })).check();
  await session.files.put("/pub/notes/still-here", "yes");
  assert.equal(await session.files.text("/pub/notes/still-here"), "yes");
});

test("polling, a saved session and a stream all outlast an outage", async (t) => {
  const store = fileStore(scratch());
  const session = await withStandIn(t, { store });
  const connections = [];
  const watch = await session.files.watch({ onConnection: (connected) => connections.push(connected) });
  t.after(watch.close);
  const events = collect(watch, 2);
  await session.files.put("/pub/notes/before", "");
  const request = await ask(t);

  await server.stop();
  await assert.rejects(session.signOut(), { code: "network", retryable: true });
  const restored = await restoreSession({ ...asking, store });
  await eventually(() => connections, [true, false]);
  await server.start();

  await restored.files.put("/pub/notes/after", "");
  assert.deepEqual(
    (await events).map(({ path }) => path),
    ["/pub/notes/before", "/pub/notes/after"],
  );
  await standIn.approve(request.link);
  assert.equal((await request.wait()).user, standIn.key);
});

test("revocation ends the stream and the session, and clears the store", async () => {
  const store = fileStore(scratch());
  const session = await approved(alice, { ...asking, store });
  const watch = await session.files.watch();
  await Promise.all([assert.rejects(collect(watch), { code: "grant_revoked" }), alice("revoke", session.grantId)]);
  assert.equal(await session.ended, "revoked");
  await assert.rejects(session.files.put("/pub/notes/a", ""), { code: "grant_revoked" });
  assert.equal(await restoreSession({ ...asking, store }), undefined);
});

test("the authenticator says who issued a signed request", async (t) => {
  const site = await serve((_, response) =>
    response.setHeader("content-type", "application/json").end(JSON.stringify(verified.manifest)),
  );
  t.after(site.stop);
  const app = new URL(site.url).host;
  const manifest = { name: "Notes", capabilities: "/pub/notes/:rw", relays: [server.relay] };
  const verified = new VerifiedApp({ app, secretKey: `${VerifiedApp.generateKey()}\n`, manifest });
  const request = await ask(t, { app, sign: verified.sign });
  const { stdout, stderr } = await alice.start("approve", request.link, "--yes");
  assert.match(stdout + stderr, new RegExp(`issued by ${app}`, "i"));
  await request.wait();

  await assert.rejects(ask(t, { app, sign: verified.sign, capabilities: "/:rw" }), { code: "exceeds_authority" });
  await assert.rejects(ask(t, { sign: verified.sign }), { code: "mismatch" });
  await assert.rejects(ask(t, { app, sign: () => request.link }), { code: "mismatch" });
});

test("app keys and manifests pass between this package and the authenticator", async () => {
  const [theirs, ours] = [join(scratch(), "key"), join(scratch(), "key")];
  await alice("app", "keygen", theirs);
  writeFileSync(ours, VerifiedApp.generateKey());
  for (const file of [theirs, ours]) {
    const options = ["--name", "Notes", "--key", file, "--caps", asking.capabilities, "--relay", server.relay];
    const { keys, ...manifest } = JSON.parse(await alice("app", "manifest", ...options));
    const secretKey = readFileSync(file, "utf8");
    assert.equal(new VerifiedApp({ ...asking, secretKey, manifest }).manifest.keys[0].key, keys[0].key);
    assert.throws(() => new VerifiedApp({ ...asking, secretKey: secretKey.slice(0, -9), manifest }), {
      code: "malformed",
    });
  }
});
