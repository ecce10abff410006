// A passing failure between the SDK and a real homeserver.

import assert from "node:assert/strict";
import { request as forward } from "node:http";
import { after, test } from "node:test";
import { sessionFromToken } from "keystead";
import { collect, homeserver, serve, user } from "./support/stack.js";

const server = await homeserver();
const token = await (await user(server.url))("token", "create", "--name", "tests", "--caps", "/:rw");

/** What happens to each of the next requests. `pass` sends it on, and calls back with the homeserver's reply. */
const mishaps = [];
let requests = 0;
const front = await serve((request, response) => {
  requests++;
  const { method, headers } = request;
  const pass = (onReply) => request.pipe(forward(server.url + request.url, { method, headers }, onReply));
  (mishaps.shift() ?? deliver)(response, pass);
});
const { files } = await sessionFromToken(front.url, token);
after(() => Promise.all([front.stop(), server.stop()]));

function deliver(response, pass) {
  pass((reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers)));
}
const refuse = (status, body) => (response) => response.writeHead(status).end(body);
const loseReply = (response, pass) => pass(() => response.destroy());
const cutBody = (response) => response.writeHead(200, { "content-length": 99 }).write("{", () => response.destroy());

async function despite(mishap, call) {
  mishaps.push(mishap);
  const result = await call();
  assert.deepEqual(mishaps, []);
  return result;
}

for (const [name, mishap] of Object.entries({ 502: refuse(502), 429: refuse(429), "lost reply": loseReply })) {
  test(`one ${name} ends no read, listing or idempotent write`, async () => {
    await despite(mishap, () => files.put("/priv/a/b", name));
    assert.equal(await despite(mishap, () => files.text("/priv/a/b")), name);
    assert.equal(await (await despite(mishap, () => files.get("/priv/a/b"))).text(), name);
    assert.equal((await despite(mishap, () => files.stat("/priv/a/b"))).size, name.length);
    assert.equal((await despite(mishap, () => collect(files.list("/priv/a/")))).length, 1);
    assert.equal((await despite(mishap, () => collect(files.history()))).at(-1).path, "/priv/a/b");
    await despite(mishap, () => files.delete("/priv/a/b"));
    assert.equal(await files.stat("/priv/a/b"), undefined);
  });
}

test("a body that breaks off is read again", async () => {
  await files.put("/priv/whole", "whole");
  assert.equal(await despite(cutBody, () => files.text("/priv/whole")), "whole");
});

test("a change that could fail or harm on a second run is repeated only after a 429", async () => {
  const create = (path) => () => files.put(path, "once", { ifNoneMatch: "*" });
  await assert.rejects(despite(loseReply, create("/priv/first")), { code: "network" });
  await assert.rejects(
    despite(loseReply, () => files.move("/priv/first", "/priv/moved")),
    { code: "network" },
  );
  await assert.rejects(
    despite(refuse(502), () => files.put("/priv/s", new Blob(["a"]).stream())),
    { status: 502 },
  );
  await despite(refuse(429), create("/priv/second"));
  await assert.rejects(
    despite(refuse(429), () => files.delete("/priv/never")),
    { code: "not_found" },
  );
});

test("a lasting failure is given up, and a moved account is not asked twice", async () => {
  for (const [mishap, tries, expected] of [
    [refuse(503), 4, { code: "unavailable" }],
    [refuse(403, '{"code":"account_moved","detail":"It moved."}'), 1, { code: "account_moved", retryable: false }],
  ]) {
    requests = 0;
    mishaps.splice(0, Infinity, ...Array(9).fill(mishap));
    await assert.rejects(files.put("/priv/x", ""), expected);
    assert.equal(requests, tries);
  }
  mishaps.length = 0;
});
