import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, test } from "node:test";
import { publicFiles, signIn } from "keystead";
import { signer } from "./support/signer.js";
import { collect, homeserver } from "./support/stack.js";

const server = await homeserver();
after(server.stop);
const capabilities = "/pub/app/:rw,/priv/app/:rw";
const request = await signIn({ app: "example.com", relay: server.relay, capabilities });
await (await signer(server.url)).approve(request.link);
const { files, user } = await request.wait();

const paths = async (iterable, count) => (await collect(iterable, count)).map(({ path }) => path);

test("awkward names survive writing, listing one to a page, events and reading", async () => {
  const names = ["a b", "100%", "%41", "a+b", "#1", "why?", "café", "x&y=z", "日本\u2028語", "%2e%2e"];
  const all = names.map((name) => `/priv/app/names/${name}`);
  const watch = await files.watch({ paths: ["/priv/app/names/"] });
  for (const path of all) await files.put(path, path);
  assert.deepEqual(await paths(watch, all.length), all);
  assert.deepEqual(await paths(files.list("/priv/app/names/", { pageSize: 1 })), all.toSorted());
  for (const path of all) assert.equal(await files.text(path), path);
});

test("listings go deep, shallow, in reverse and from a path", async () => {
  for (const name of ["a", "b/1", "b/2", "c"]) await files.put(`/pub/app/list/${name}`, "abc");
  const list = async (options) => (await paths(files.list("/pub/app/list/", options))).map((path) => path.slice(14));
  assert.deepEqual(await list({ shallow: true, pageSize: 2 }), ["a", "b/", "c"]);
  assert.deepEqual(await list({ reverse: true, pageSize: 3 }), ["c", "b/2", "b/1", "a"]);
  assert.deepEqual(await list({ after: "/pub/app/list/b/1" }), ["b/2", "c"]);
  assert.deepEqual(await collect(files.list("/pub/app/nothing/")), []);
  assert.deepEqual(await collect(files.list("/pub/app/list/"), 1), [await files.stat("/pub/app/list/a")]);
  assert.equal(await files.stat("/pub/app/list/none"), undefined);
});

test("of racing conditional writes one wins", async () => {
  const path = "/priv/app/counter";
  const { etag } = await files.putJson(path, { count: 0 }, { ifNoneMatch: "*" });
  await assert.rejects(files.put(path, "", { ifNoneMatch: "*" }), { code: "precondition_failed", status: 412 });
  assert.equal((await files.get(path, { ifNoneMatch: etag })).status, 304);
  const results = await Promise.allSettled(
    [1, 2, 3, 4].map((count) => files.putJson(path, { count }, { ifMatch: etag })),
  );
  const winners = results.flatMap(({ status }, index) => (status === "fulfilled" ? [{ count: index + 1 }] : []));
  assert.deepEqual(winners, [await files.json(path)]);
  await assert.rejects(files.delete(path, { ifMatch: etag }), { code: "precondition_failed" });
  await files.delete(path);
  await assert.rejects(files.get(path), { code: "not_found" });
});

test("large bodies stream both ways, with progress and ranges", async () => {
  const data = randomBytes(3_000_000);
  for (const [body, total] of [
    [data, data.length],
    [new Blob([data]).stream(), undefined],
  ]) {
    const seen = [];
    await files.put("/priv/app/large", body, { onProgress: (progress) => seen.push(progress) });
    assert.ok(seen.length > 10);
    assert.deepEqual(seen.at(-1), { loaded: data.length, total });
    assert.ok(data.equals(await files.bytes("/priv/app/large")));
  }
  const part = await files.get("/priv/app/large", { range: { start: 10, end: 20 } });
  assert.deepEqual(Buffer.from(await part.arrayBuffer()), data.subarray(10, 20));
});

test("an upload that is aborted or whose source fails leaves the old file", async () => {
  const path = "/priv/app/kept";
  await files.put(path, "old");
  const stop = new AbortController();
  const options = { signal: stop.signal, onProgress: () => stop.abort() };
  await assert.rejects(files.put(path, randomBytes(3_000_000), options), { name: "AbortError" });
  const broken = new ReadableStream({
    start: (c) => c.enqueue(randomBytes(9)),
    pull: (c) => c.error(new Error("gone")),
  });
  await assert.rejects(files.put(path, broken), { code: "network" });
  assert.equal(await files.text(path), "old");
});

test("copy, move and deleting a folder", async () => {
  for (const name of ["1", "2"]) await files.put(`/priv/app/from/${name}`, name);
  assert.equal(await files.copy("/priv/app/from/", "/priv/app/to/"), 2);
  await assert.rejects(files.move("/priv/app/from/1", "/priv/app/to/2"), { code: "destination_exists" });
  await files.move("/priv/app/from/1", "/priv/app/to/2", { overwrite: true });
  assert.equal(await files.text("/priv/app/to/2"), "1");
  assert.equal(await files.deleteFolder("/priv/app/from/"), 1);
});

test("history and a stream resume from a cursor, and both ways of closing work", async () => {
  const options = { paths: ["/priv/app/log/"] };
  const { etag } = await files.put("/priv/app/log/a", "a");
  await files.delete("/priv/app/log/a");
  const [put, deleted] = await collect(files.history(options));
  assert.deepEqual([put.kind, put.etag, put.author, deleted.kind], ["put", etag, user, "delete"]);
  const resumed = await files.watch({ ...options, cursor: put.cursor });
  assert.deepEqual(await collect(resumed, 1), [deleted]);
  assert.equal(resumed.cursor, deleted.cursor);

  const stop = new AbortController();
  const [closed, aborted] = [await files.watch(options), await files.watch({ ...options, signal: stop.signal })];
  const endings = [collect(closed), assert.rejects(collect(aborted), { name: "AbortError" })];
  closed.close();
  stop.abort();
  assert.deepEqual((await Promise.all(endings))[0], []);
});

test("anyone reads public files, and nobody private ones", async () => {
  await files.put("/pub/app/hello", "hello");
  await files.put("/priv/app/hello", "hello");
  const anyone = publicFiles(`${server.url}/`, user.toUpperCase());
  assert.equal(await anyone.text("/pub/app/hello"), "hello");
  await assert.rejects(anyone.text("/priv/app/hello"), { code: "unauthenticated" });
  await assert.rejects(anyone.watch({ paths: ["/priv/app/"] }), { code: "unauthenticated" });
});

test("a refusal names the missing capability, also for a large body", async () => {
  const refusal = { code: "missing_capability", needed: "/pub/other/a:w", retryable: false };
  await assert.rejects(files.put("/pub/other/a", ""), refusal);
  await assert.rejects(files.put("/pub/other/a", randomBytes(8_000_000)), refusal);
});

test("bad input is refused before anything is sent", async () => {
  for (const call of [
    () => files.put("/pub/app/../other", ""),
    () => files.put("/pub/app/", ""),
    () => files.put("/pub/app/\ud800", ""),
    () => files.put("/pub/app/a", "", { ifMatch: null }),
    () => files.get("/pub/app/a", { range: { start: 5, end: 5 } }),
    () => files.deleteFolder("/pub/app"),
  ]) {
    await assert.rejects(call, { code: "malformed", status: undefined });
  }
  await assert.rejects(files.put("/pub/app/a", { not: "bytes" }), TypeError);
});
