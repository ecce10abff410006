// A request that waits for its answer: how it is made, and how it is kept for a reload or another tab.

import { ensure } from "./errors.js";
import type { AddressOptions } from "./net/address.js";
import { type Abortable, abortable, now } from "./net/time.js";
import { hash, randomBytes, toBase64url, utf8 } from "./protocol/bytes.js";
import { generateSealingKey } from "./protocol/inboxes.js";
import { type SigningKey, generateKey } from "./protocol/keys.js";
import { type Link, type Terms, formatLink, parseLink, requestHash } from "./protocol/link.js";
import { checkRelay } from "./relay.js";
import { Slot, type Store, type StoreOptions } from "./store.js";

const DEFAULT_LIFETIME = 300;
const MAX_LIFETIME = 3600;

export interface RequestOptions extends StoreOptions, AddressOptions, Abortable {
  /** The app's domain, such as `notes.example.com` or `localhost:8080`. */
  app: string;
  /** The URL of a relay's inboxes, such as `https://example.com/inbox`. A page may give a path: `/inbox`. */
  relay: string;
  /** The app's own words for the prompt: at most 200 characters. */
  message?: string | undefined;
  /** Have the user type a code from their authenticator, so that an onlooker's answer gets nowhere. */
  requireCode?: boolean | undefined;
  /** The only account to accept. */
  user?: string | undefined;
  /** Seconds for which the QR is good: 300 by default, at most 3,600. */
  lifetime?: number | undefined;
  /** Gives the link to the app's back end, and resolves to what `VerifiedApp.sign` made of it. */
  sign?: ((link: string) => string | Promise<string>) | undefined;
}

interface Saved {
  /** A hash of what was asked. A request for anything else starts afresh. */
  terms: string;
  link: string;
  key: SigningKey;
  sealingSecret: string;
  /** Kept because the relay's copy expires. */
  answer?: { message: string; receivedAt: number; confirmed: boolean };
}

/** How a request ended, for other tabs that show it. */
export type Verdict = "approved" | "denied" | "expired" | "cancelled" | "failed";

export class Pending {
  readonly link: Link;
  readonly saved: Saved;
  readonly #slot: Slot<Saved>;
  readonly #verdict: Slot<{ request: string; verdict: Verdict }>;

  private constructor(saved: Saved, slot: Slot<Saved>, store: Store | null) {
    this.link = parseLink(saved.link);
    this.saved = saved;
    this.#slot = slot;
    this.#verdict = new Slot(store, `verdict of ${this.link.app}`);
  }

  /** Resumes the saved request for the same terms if it can still succeed, or else makes and saves a new one. */
  static async open(terms: Terms, options: RequestOptions, store: Store | null, ownKey?: SigningKey): Promise<Pending> {
    const { lifetime = DEFAULT_LIFETIME } = options;
    const valid = Number.isInteger(lifetime) && lifetime >= 1 && lifetime <= MAX_LIFETIME;
    ensure(valid, "malformed", `lifetime is a whole number of seconds from 1 to ${MAX_LIFETIME}`);
    ensure(globalThis.crypto?.subtle, "unsupported", "signing in needs a page on HTTPS or on localhost");
    options.signal?.throwIfAborted();

    const termsHash = hash(utf8(JSON.stringify(terms)));
    const slot = new Slot<Saved>(store, `request of ${terms.app}`);
    const pending = await slot.exclusively(async () => {
      // A request is worth only a new scan, so one that cannot be read is replaced.
      const old = await slot
        .read()
        .then((saved) => saved && new Pending(saved, slot, store))
        .catch(() => undefined);
      if (old?.saved.terms === termsHash && (old.saved.answer?.confirmed || now() < old.link.expiresAt)) return old;

      const key = ownKey ?? (await keyFor(store));
      const sealing = await generateSealingKey();
      const link = await signed(options, {
        ...terms,
        expiresAt: now() + lifetime,
        clientKey: key.publicKey,
        sealingKey: sealing.publicKey,
        secret: toBase64url(randomBytes(32)),
      });
      const saved = { terms: termsHash, link, key, sealingSecret: sealing.secret };
      await slot.write(saved);
      return new Pending(saved, slot, store);
    });
    if (!pending.saved.answer) await checkRelay(pending.link, options.signal);
    return pending;
  }

  async keep(answer: NonNullable<Saved["answer"]>): Promise<void> {
    this.saved.answer = answer;
    await this.#slot.exclusively(async () => {
      if ((await this.#slot.read())?.link === this.saved.link) await this.#slot.write(this.saved);
    });
  }

  async close(verdict: Verdict): Promise<void> {
    await this.#slot.clearIf((saved) => saved.link === this.saved.link);
    await this.#verdict.write({ request: requestHash(this.link), verdict });
  }

  /** How the request ended, if another tab or process has closed it. */
  async verdict(): Promise<Verdict | undefined> {
    const saved = await this.#verdict.read();
    return saved && saved.request === requestHash(this.link) ? saved.verdict : undefined;
  }
}

/** A key that script cannot read, if the store can keep one. Some Safaris refuse it, and some read it back as nothing. */
async function keyFor(store: Store | null): Promise<SigningKey> {
  const key = await generateKey(store !== null && !store.holdsCryptoKeys);
  if (!store || typeof key.secret === "string") return key;
  const name = `trial of ${key.publicKey}`;
  const kept = await store
    .set(name, key)
    .then(() => store.get(name) as Promise<Partial<SigningKey> | null | undefined>)
    .catch(() => undefined);
  await store.delete(name);
  return kept?.secret instanceof CryptoKey ? key : generateKey(true);
}

async function signed({ sign, signal }: RequestOptions, link: Link): Promise<string> {
  if (!sign) return formatLink(link);
  const result = parseLink(await abortable(Promise.resolve(sign(formatLink(link))), signal));
  ensure(result.signature && requestHash(result) === requestHash(link), "mismatch", "sign must only add a signature");
  return formatLink(result);
}
