// The vector files of the Rust crate. What only a homeserver judges is checked as far as an app or an authenticator
// can: the same bytes must be written, and what is wrong in itself must be refused.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { describe, test } from "node:test";
import { x25519 } from "@noble/curves/ed25519.js";
import { ensure } from "../dist/errors.js";
import { fromBase64url, percentEncode, toBase64url } from "../dist/protocol/bytes.js";
import { allows, parseCapabilities, within } from "../dist/protocol/capabilities.js";
import * as checks from "../dist/protocol/checks.js";
import { inboxes, openAnswer, openOutcome, scannedMark, sealAnswer, sealOutcome } from "../dist/protocol/inboxes.js";
import { keyFromSeed } from "../dist/protocol/keys.js";
import { checkLife, formatLink, parseLink, requestCode, requestHash } from "../dist/protocol/link.js";
import { linkSigner, readManifest, signLink, standing } from "../dist/protocol/manifest.js";
import * as messages from "../dist/protocol/messages.js";
import * as names from "../dist/protocol/names.js";

const { Assertion, AuthToken, Certificate, DeviceStatus, Location, Mandate, Proof, Receipt, SignUp, Voucher } =
  messages;

const load = (name) => JSON.parse(readFileSync(new URL(`../../../protocol/vectors/${name}.json`, import.meta.url)));
const keys = load("keys");
const signers = keys.signing.map(({ name, seed }) => ({ name, ...keyFromSeed(fromBase64url(seed)) }));

/** `run` must throw the case's error; or else `check` judges what it returned. */
function cases(title, list, run, check) {
  test(`${title} (${list.length})`, async () => {
    assert.ok(list.length > 0);
    const failures = [];
    for (const vector of list) {
      try {
        if (vector.error) await assert.rejects(async () => run(vector), { code: vector.error });
        else await check(await run(vector), vector);
      } catch (error) {
        failures.push(`${vector.name ?? JSON.stringify(vector.input)}: ${error.message}`);
      }
    }
    assert.deepEqual(failures, []);
  });
}

const gives = (field) => (result, vector) => assert.deepEqual(result, vector[field]);

/** A decoded value in the vectors' JSON notation. */
function notation(value) {
  if (value === undefined) return null;
  if (typeof value !== "object") return value;
  if (value.claims) return value.text;
  if (Symbol.iterator in value) return Array.from(value, notation);
  const { kind, ...fields } = value;
  const entries = Object.entries(fields).map(([name, field]) => [
    name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`),
    notation(field),
  ]);
  if (!kind) return Object.fromEntries(entries);
  return entries.length === 0 ? kind : { [kind]: entries.length === 1 ? entries[0][1] : Object.fromEntries(entries) };
}

describe("keys", () => {
  cases("signing", keys.signing, ({ seed }) => keyFromSeed(fromBase64url(seed)).publicKey, gives("key"));
  cases("sealing", keys.sealing, ({ seed }) => toBase64url(x25519.getPublicKey(fromBase64url(seed))), gives("key"));
});

describe("names", () => {
  const vectors = load("names");
  const parsers = {
    key: names.parseKey,
    path: names.parsePath,
    path_in_url: (path) => percentEncode(path, "/"),
    capabilities: parseCapabilities,
    domain: names.parseDomain,
    server_url: names.parseServerUrl,
    grant_id: names.parseGrantId,
  };
  for (const [name, parse] of Object.entries(parsers)) {
    cases(name, vectors[name], ({ input }) => parse(input), gives("canonical"));
  }
});

describe("capabilities", () => {
  const vectors = load("capabilities");
  cases("allows", vectors.allows, (v) => allows(parseCapabilities(v.capabilities), v.path, v.action), gives("allowed"));
  cases("within", vectors.within, (v) => within(v.capabilities, v.limit), gives("within"));
});

cases(
  "links",
  load("links"),
  (vector) => {
    const link = parseLink(vector.link);
    checkLife(link, vector.now);
    return { link, signer: linkSigner(link) ?? null };
  },
  async ({ link, signer }, vector) => {
    const found = { canonical: formatLink(link), hash: requestHash(link), code: requestCode(link), signer };
    assert.deepEqual({ ...vector, ...found, inboxes: inboxes(link) }, vector);
    assert.equal(toBase64url(scannedMark(link)), vector.mark);
    const key = signers.find(({ publicKey }) => publicKey === signer);
    if (signer) assert.equal(formatLink(await signLink({ ...link, signature: undefined }, key)), vector.canonical);
  },
);

cases(
  "manifests",
  load("manifests"),
  ({ link, manifest }) => standing(parseLink(link), readManifest(manifest)),
  gives("standing"),
);

describe("messages", () => {
  const vectors = load("messages");

  /** The homeserver's part, so that every case that an app could produce is judged. */
  function checkProof(text, key, audience, operation, subject, now) {
    const proof = Proof.parse(text).verify(key);
    ensure(proof.audience === audience, "wrong_audience", "");
    ensure(proof.operation === operation && proof.subject === subject, "mismatch", "");
    ensure(Math.abs(proof.issuedAt - now) <= checks.FRESH, "clock_skew", "");
  }

  const kinds = {
    exchange: [
      AuthToken,
      (signed, { proof, audience, now }) => {
        const token = checks.checkToken(signed, now);
        ensure(token.audience === audience, "wrong_audience", "");
        ensure(Math.abs(token.issuedAt - now) <= checks.FRESH, "clock_skew", "");
        checkProof(proof, token.clientKey, audience, "exchange", signed.digest, now);
      },
    ],
    approval: [AuthToken, (signed, v) => checks.checkApproval(signed, parseLink(v.link), v.now)],
    proof: [Proof, (_, v) => checkProof(v.message, v.client_key, v.audience, v.operation, v.subject, v.now)],
    receipt: [Receipt, (signed, v) => checks.checkReceipt(signed, Proof.parse(v.proof), v.bearer)],
    certificate: [Certificate, (signed, v) => checks.checkCertificate(signed, v.user, v.now)],
    join: [Certificate, (signed, v) => checks.checkJoin(signed, parseLink(v.link), v.now)],
    location: [Location, (signed, v) => checks.checkLocation(signed, v, v.now)],
    signup: [
      SignUp,
      (signed, { audience, now }) => {
        const request = signed.verify(signed.claims.user);
        ensure(request.audience === audience, "wrong_audience", "");
        ensure(Math.abs(request.issuedAt - now) <= checks.FRESH, "clock_skew", "");
      },
    ],
    status: [
      DeviceStatus,
      (signed, v) => checks.checkDeviceStatus(signed, Certificate.parse(v.certificate), v.challenge),
    ],
    assertion: [Assertion, (signed, v) => checks.checkAssertion(signed, parseLink(v.link), v.now)],
    mandate: [Mandate, (signed, v) => checks.checkMandate(signed, v.now)],
    voucher: [
      Voucher,
      (_, v) => assert.equal(messages.visitSubject(v.message, v.url), Proof.parse(v.proof).claims.subject),
    ],
  };

  for (const [name, [kind, check]] of Object.entries(kinds)) {
    cases(
      name,
      vectors[name].filter(({ error }) => name !== "voucher" || !error),
      (vector) => {
        const signed = kind.parse(vector.message);
        check(signed, vector);
        return signed;
      },
      async (signed, vector) => {
        assert.equal(signed.digest, vector.digest);
        assert.deepEqual(notation(signed.claims), vector.fields);
        const signer = signers.find((key) => key.name === vector.signer);
        assert.equal((await kind.sign(signer, signed.claims)).text, vector.message);
      },
    );
  }
});

describe("sealed", () => {
  const { answers, outcomes } = load("sealed");
  cases(
    "answers",
    answers,
    async (v) => notation(await openAnswer(parseLink(v.link), v.sealing_seed, fromBase64url(v.sealed))),
    gives("answer"),
  );
  cases(
    "answers, sealed afresh",
    answers.filter(({ error }) => !error),
    async (v) => {
      const open = (sealed) => openAnswer(parseLink(v.link), v.sealing_seed, sealed);
      const again = await sealAnswer(parseLink(v.link), await open(fromBase64url(v.sealed)));
      assert.equal(again.length, fromBase64url(v.sealed).length);
      return notation(await open(again));
    },
    gives("answer"),
  );
  cases("outcomes", outcomes, (v) => openOutcome(parseLink(v.link), fromBase64url(v.sealed)), gives("outcome"));
  cases(
    "outcomes, sealed again under the same nonce",
    outcomes.filter(({ error }) => !error),
    async ({ link, sealed, outcome }) => {
      const key = signers.find(({ publicKey }) => publicKey === parseLink(link).clientKey);
      return toBase64url(await sealOutcome(parseLink(link), key, outcome, fromBase64url(sealed).subarray(0, 12)));
    },
    gives("sealed"),
  );
});

test("a token with any one byte changed, and a link cut anywhere, are refused with a typed error", () => {
  const [{ message, link, now }] = load("messages").approval;
  const original = fromBase64url(message);
  for (const index of original.keys()) {
    const changed = original.map((byte, at) => (at === index ? byte ^ (1 << (index % 8)) : byte));

    assert.throws(() => checks.checkApproval(AuthToken.parse(changed), parseLink(link), now), {
      name: "KeysteadError",
    });
  }
  for (let length = 0; length < link.length; length++) {
    assert.throws(() => parseLink(link.slice(0, length)), { code: "malformed" });
  }
});

test("a link copied from a page's source reads like the clean one", () => {
  for (const { link, canonical } of load("links").filter(({ error }) => !error)) {
    assert.equal(formatLink(parseLink(link.replaceAll("&", "&amp;"))), canonical);
  }
});

test("a comment in a manifest is named by its line, and slashes in a string are no comment", () => {
  const lines = [
    "{",
    '"name": "a \\" // b # c",',
    '"keys": [], "capabilities": "", "relays": ["https://a.example"]',
    "}",
  ];
  assert.equal(readManifest(lines.join("\n")).name, 'a " // b # c');
  for (const [line, comment] of [
    [1, "// mine"],
    [3, "/* keys */"],
    [4, "# end"],
  ]) {
    const text = lines.toSpliced(line - 1, 0, comment).join("\r\n");
    assert.throws(() => readManifest(text), { code: "malformed", message: new RegExp(`comment on line ${line},`) });
  }
});
