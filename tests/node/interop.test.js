// Pubky's npm client against the built binaries, on loopback only.
// Run `cargo build` first, or point KEYSTEAD_TEST_BINS at the folder that holds them.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { AuthFlowKind, Client, Keypair, Pubky, PublicKey } from "@synonymdev/pubky";

const target = process.env.CARGO_TARGET_DIR ?? fileURLToPath(new URL("../../target", import.meta.url));
const binary = (name) => join(process.env.KEYSTEAD_TEST_BINS ?? join(target, "debug"), name);
const options = { timeout: 120_000 };

let folder, server, pubky, homeserver, pkarrRelay, linkRelay;

before(async () => {
  folder = await mkdtemp(join(tmpdir(), "keystead-node-"));
  server = spawn(binary("keystead-homeserver"), ["--testnet", "--testnet-ports", "free"], {
    env: { TMPDIR: folder },
    stdio: ["ignore", "pipe", "inherit"],
  });
  await once(server, "spawn");
  for await (const line of createInterface({ input: server.stdout })) {
    homeserver ??= line.match(/\b[a-z0-9]{52}\b/)?.[0];
    pkarrRelay ??= line.match(/^pkarr relay on (\S+)/)?.[1];
    linkRelay ??= line.match(/^HTTP relay on (\S+)/)?.[1].concat("/link");
    if (homeserver && pkarrRelay && linkRelay) break;
  }
  assert.ok(homeserver && pkarrRelay && linkRelay, "the testnet did not start");
  // This list replaces the client's public relays. Every flow below names its HTTP relay too.
  pubky = Pubky.withClient(new Client({ pkarr: { relays: [pkarrRelay] } }));
}, options);

after(async () => {
  if (server?.kill()) await once(server, "exit");
  await rm(folder, { recursive: true, force: true });
});

async function signUp() {
  const keypair = Keypair.random();
  const signer = pubky.signer(keypair);
  const session = await signer.signup(PublicKey.from(homeserver));
  return { keypair, signer, session, user: keypair.publicKey.z32() };
}

const refusedWith = (status) => (error) => error.data?.statusCode === status;

test("sign up, write, list, read and sign out", options, async () => {
  const { keypair, session, user } = await signUp();
  assert.equal((await pubky.getHomeserverOf(keypair.publicKey)).z32(), homeserver);
  assert.deepEqual(session.info.capabilities, ["/:rw"]);

  for (const name of ["a.txt", "b/c.txt", "d.txt"]) await session.storage.putText(`/pub/app/${name}`, name);
  const at = (...names) => names.map((name) => `pubky://${user}/pub/app/${name}`);
  assert.deepEqual(await session.storage.list("/pub/app/"), at("a.txt", "b/c.txt", "d.txt"));
  assert.deepEqual(await session.storage.list("/pub/app/", null, true, 2, true), at("d.txt", "b/"));
  assert.deepEqual(await session.storage.list("/pub/app/", at("a.txt")[0], false, 1), at("b/c.txt"));
  assert.equal(await pubky.publicStorage.getText(at("b/c.txt")[0]), "b/c.txt");
  assert.equal((await session.storage.stats("/pub/app/a.txt")).contentLength, 5);
  await session.storage.delete("/pub/app/a.txt");
  assert.equal(await pubky.publicStorage.exists(at("a.txt")[0]), false);

  const [storage, exported] = [session.storage, session.export()];
  assert.equal((await pubky.restoreSession(exported)).info.publicKey.z32(), user);
  await session.signout();
  await assert.rejects(storage.putText("/pub/app/late.txt", ""), refusedWith(401));
  await assert.rejects(pubky.restoreSession(exported), { name: "AuthenticationError" });
});

async function signsInWithinItsFolder(user, approve) {
  const flow = pubky.startAuthFlow("/pub/notes/:rw", AuthFlowKind.signin(), linkRelay);
  const [session] = await Promise.all([flow.awaitApproval(), approve(flow.authorizationUrl)]);
  assert.equal(session.info.publicKey.z32(), user);
  await session.storage.putJson("/pub/notes/a.json", { a: 1 });
  assert.deepEqual(await session.storage.getJson("/pub/notes/a.json"), { a: 1 });
  await assert.rejects(session.storage.putText("/pub/other/a.txt", ""), refusedWith(403));
  await session.signout();
}

test("an auth flow, approved by Pubky's signer", options, async () => {
  const { signer, user } = await signUp();
  await signsInWithinItsFolder(user, (link) => signer.approveAuthRequest(link));
});

test("an auth flow, approved by `keystead` with the key from a recovery file", options, async () => {
  const { keypair, user } = await signUp();
  const env = {
    KEYSTEAD_HOME: join(folder, "home"),
    KEYSTEAD_PASSPHRASE: "a passphrase for one test",
    KEYSTEAD_DISCOVERY: pkarrRelay,
  };
  const keystead = (...args) => promisify(execFile)(binary("keystead"), args, { env });
  await writeFile(join(folder, "key.pkarr"), keypair.createRecoveryFile(env.KEYSTEAD_PASSPHRASE));
  await keystead("recovery", "import", join(folder, "key.pkarr"));
  await keystead("signup", homeserver);
  await signsInWithinItsFolder(user, (link) => keystead("approve", link, "--yes"));
});
