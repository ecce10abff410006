import assert from "node:assert/strict";
import { test } from "node:test";
import jsQR from "jsqr";
import { publicFiles } from "keystead";
import { foreignServer } from "../dist/net/address.js";
import { publicOnly } from "../dist/net/transport.node.js";
import { qrSvg, qrTerminal } from "../dist/qr.js";
import { collect, serve } from "./support/stack.js";

const KEY = "8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo";

test("an address from the other side must be public HTTPS (judged without connecting)", () => {
  const [remote, local] = ["https://relay.example.com", "http://localhost:1"];
  for (const url of ["https://example.com", "https://8.8.8.8", "https://172.32.0.1", "https://[2606:4700::1]:8443"]) {
    assert.deepEqual(foreignServer(url, remote, {}), { url, publicOnly: true });
  }
  const loopback = ["127.0.0.1", "2130706433", "[::1]", "[::ffff:127.0.0.1]", "localhost", "a.localhost."];
  const others = ["10.0.0.1", "172.31.0.1", "169.254.1.1", "0.0.0.0", "[fd00::1]", "[::ffff:a00:1]", "[2002::1]"];
  const refused = (url, own) => assert.throws(() => foreignServer(url, own, {}), { code: "forbidden_address" }, url);
  refused("http://example.com", local);
  for (const host of loopback) {
    refused(`https://${host}`, remote);
    assert.deepEqual(foreignServer(`http://${host}`, local, {}), { url: `http://${host}` });
  }
  for (const url of others.map((host) => `https://${host}`)) {
    refused(url, local);
    assert.deepEqual(foreignServer(url, remote, { allowPrivateHosts: true }), { url });
  }
});

test("a name must resolve only to public addresses (with a stand-in resolver)", async () => {
  const resolve = (...addresses) =>
    new Promise((done) => {
      const found = addresses.map((address) => ({ address }));
      publicOnly((_name, _options, reply) => reply(null, found))("name", { all: true }, (error) => done(error?.code));
    });
  assert.equal(await resolve("8.8.8.8", "2606:4700::1"), undefined);
  assert.equal(await resolve("8.8.8.8", "192.168.0.1"), "forbidden_address");
  assert.equal(await resolve("::ffff:127.0.0.1"), "forbidden_address");
});

for (const [name, [status, headers, body], expected] of [
  ["a proxy's error page", [502, {}, "<html>"], { code: "unavailable", retryable: true }],
  ["a rate limit", [429, { "retry-after": "70" }, ""], { code: "rate_limited", retryable: true, retryAfter: 70 }],
  ["a full quota", [507, {}, '{"code":"quota_exceeded"}'], { code: "quota_exceeded", retryable: false }],
  ["a terminal escape", [400, {}, '{"code":"malformed","detail":"a\\u001b[2J"}'], { message: "a\uFFFD[2J" }],
  ["a redirect", [307, { location: "/elsewhere" }, ""], { code: "bad_reply", status: 307 }],
  ["a page that is not JSON", [200, {}, "<html>"], { code: "bad_reply" }],
  ["JSON of another shape", [200, {}, '{"items":[{}]}'], { code: "bad_reply" }],
  ["an entry that leads out", [200, {}, '{"items":[{"path":"/pub/../x"}]}'], { code: "bad_reply", message: /folder/ }],
  ["a listing without end", [200, {}, '{"items":[],"next":"a"}'], { code: "bad_reply", message: /advance/ }],
  ["a proxy's 401", [401, {}, "<html>"], { code: "unauthenticated" }],
  ["an oversized reply", [200, {}, " ".repeat(5_000_000)], { code: "bad_reply", message: /longer than/ }],
]) {
  test(`${name} becomes a typed error`, async (t) => {
    const server = await serve((_, response) => response.writeHead(status, headers).end(body));
    t.after(server.stop);
    await assert.rejects(collect(publicFiles(server.url, KEY).list("/pub/")), expected);
  });
}

test("a listing whose cursors go in a circle is refused", async (t) => {
  const server = await serve(({ url }, response) =>
    response.end(`{"items":[],"next":"${url.endsWith("a") ? "b" : "a"}"}`),
  );
  t.after(server.stop);
  await assert.rejects(collect(publicFiles(server.url, KEY).list("/pub/")), { code: "bad_reply", message: /advance/ });
});

test("a name below localhost leads to loopback, whatever the system's resolver knows", async (t) => {
  const server = await serve((_, response) => response.end("here"));
  t.after(server.stop);
  assert.equal(await publicFiles(server.url.replace("127.0.0.1", "notes.localhost"), KEY).text("/pub/a"), "here");
});

test("a server that never stops sending is cut off, on a read as on a write", async (t) => {
  const server = await serve((_, response) => {
    const more = () => response.write(Buffer.alloc(1 << 20), (error) => error || more());
    more();
  });
  t.after(server.stop);
  const files = publicFiles(server.url, KEY);
  for (const call of [() => files.bytes("/pub/a"), () => files.put("/pub/a", ""), () => files.deleteFolder("/pub/")]) {
    await assert.rejects(call(), { code: "bad_reply", message: /longer than/ });
  }
});

test("the terminal and SVG forms of a QR decode to their text", () => {
  const text = `keystead://auth?app=example.com&key=${KEY}`;
  const decode = (size, isDark) => {
    const side = size * 4;
    const shade = (pixel) => (isDark(Math.floor((pixel % side) / 4), Math.floor(pixel / side / 4)) ? 0 : 255);
    const pixels = Uint8ClampedArray.from({ length: side * side * 4 }, (_, index) => shade(index >> 2));
    return jsQR(pixels, side, side, { inversionAttempts: "dontInvert" })?.data;
  };
  const lines = qrTerminal(text).match(/[ ▀▄█]+/g);
  assert.equal(
    decode(lines[0].length, (x, y) => (y % 2 ? "▄█" : "▀█").includes(lines[y >> 1][x])),
    text,
  );
  const svg = qrSvg(text);
  const squares = new Set(svg.match(/\d+ \d+(?=h1)/g));
  assert.equal(
    decode(Number(svg.match(/viewBox="0 0 (\d+)/)[1]), (x, y) => squares.has(`${x} ${y}`)),
    text,
  );
});
