import { ensure, parsing } from "../errors.js";
import { now } from "../net/time.js";
import { fromBase64url, fromUtf8, randomBytes, toBase64url, utf8 } from "../protocol/bytes.js";
import { type SigningKey, keyFromSeed } from "../protocol/keys.js";
import { checkLife, formatLink, parseLink } from "../protocol/link.js";
import { type Limits, type Manifest, parseManifest, signLink, standing } from "../protocol/manifest.js";
import { parseDomain } from "../protocol/names.js";

const KEY_PREFIX = "keystead-app-key-v1.";

/** Signs an app's requests, so that the authenticator can say *issued by* its domain. */
export class VerifiedApp {
  /** What to serve at `/.well-known/keystead.json`. */
  readonly manifest: Manifest;
  readonly #app: string;
  readonly #limits: Limits;
  readonly #key: SigningKey;

  /** A new `secretKey`, in the form that `keystead app keygen` writes. Keep it on the back end. */
  static generateKey(): string {
    return KEY_PREFIX + toBase64url(utf8(JSON.stringify({ key: toBase64url(randomBytes(32)) })));
  }

  /** `manifest.keys` lists the key of `secretKey` unless it is given. */
  constructor(options: { app: string; secretKey: string; manifest: Omit<Manifest, "keys"> & Partial<Manifest> }) {
    this.#app = parseDomain(options.app);
    this.#key = parseAppKey(options.secretKey);
    this.manifest = { keys: [{ key: this.#key.publicKey, retired: false }], ...options.manifest };
    this.#limits = parseManifest(this.manifest);
  }

  /** Adds the signature to a link. It refuses one for another app or beyond the manifest, so a page may send any. */
  readonly sign = async (link: string): Promise<string> => {
    const request = parseLink(link);
    checkLife(request, now());
    ensure(request.app === this.#app && request.kind !== "device", "mismatch", `the link is not one of ${this.#app}`);
    const signed = await signLink(request, this.#key);
    standing(signed, this.#limits);
    return formatLink(signed);
  };
}

function parseAppKey(saved: string): SigningKey {
  const text = saved.replace(/\s/g, "");
  ensure(text.startsWith(KEY_PREFIX), "malformed", `an app's secret key starts with ${KEY_PREFIX}`);
  return parsing("the app's secret key is damaged or cut short", () => {
    const { key } = JSON.parse(fromUtf8(fromBase64url(text.slice(KEY_PREFIX.length))));
    return keyFromSeed(fromBase64url(key, 32));
  });
}
