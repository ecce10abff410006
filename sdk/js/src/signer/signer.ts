import { type Claim, obtainBearer, renewing } from "../bearer.js";
import { KeysteadError, ensure, hasCode } from "../errors.js";
import { type Send, fetchBytes, sender, MAX_SMALL, postJson } from "../net/http.js";
import { type Abortable, now, retry } from "../net/time.js";
import { hash, randomBytes } from "../protocol/bytes.js";
import type { Answer } from "../protocol/inboxes.js";
import { type SigningKey, generateKey } from "../protocol/keys.js";
import { type Link, requestHash } from "../protocol/link.js";
import { Assertion, AuthToken, Certificate, type Claims, Mandate, SignUp } from "../protocol/messages.js";
import { parseDomain, parseKey } from "../protocol/names.js";
import type { Signed } from "../protocol/signed.js";
import { Session } from "../session.js";
import { type Account, type Homeserver, liveDevice, readCertificate } from "./account.js";
import type { Key } from "./keys.js";
import { Manager } from "./manager.js";
import { DAY, type Terms, checkWithin, parseTerms } from "./terms.js";

/** The app id of the grants that an authenticator makes for itself. */
const OWN_APP = "keystead.web";
/** Seconds. A page can close without signing out, and its grant should not stay long. */
const OWN_LIFE = 900;
export const DEVICE_LIFE = 365 * DAY;
const TOKEN_LIFE = 30 * DAY;

export interface MachineToken {
  /** The secret. The homeserver keeps only its hash, so it cannot be shown again. */
  token: string;
  /** Its grant's id, by which it is revoked. */
  id: string;
  expiresAt: Date;
  /** Where a WebDAV client takes it as its password. */
  webdavUrl: string;
}

/** An unlocked key: the user's root key, or that of one of their devices. Keep it no longer than a task takes. */
export class Signer {
  readonly account: Account;
  readonly #key: Key;
  readonly #send: Send;

  private constructor(key: Key, account: Account) {
    this.account = account;
    this.#key = key;
    this.#send = sender({ url: account.homeserver.url });
  }

  /** `homeserver` comes from {@link findHomeserver}, or from the authenticator's own record. */
  static root(key: Key, homeserver: Homeserver): Signer {
    return new Signer(key, { user: key.publicKey, homeserver });
  }

  static device(key: Key, certificate: string): Signer {
    const account = readCertificate(certificate);
    ensure(account.device.key === key.publicKey, "mismatch", "the certificate is for another device");
    return new Signer(key, account);
  }

  /** Opens the account. If it is open already, nothing changes. */
  async signUp(invite?: string): Promise<void> {
    this.#requireRoot("sign up");
    const { user, homeserver } = this.account;
    await retry(async () => {
      const request = await SignUp.sign(this.#key, {
        user,
        audience: homeserver.key,
        issuedAt: now(),
        nonce: randomBytes(16),
      });
      await fetchBytes(
        this.#send,
        "/v1/signup",
        postJson({ request: request.text, invite: invite?.trim() || undefined }),
        MAX_SMALL,
      );
    }).catch((error: unknown) => {
      if (!hasCode(error, "account_exists")) throw aboutClock(error);
    });
  }

  /** Makes the key `device` a device of the account, by default for a year, and resolves to its certificate. */
  async certify(
    device: string,
    name: string,
    terms: Pick<Partial<Terms>, "capabilities" | "manage" | "lifetime">,
  ): Promise<string> {
    this.#requireRoot("certify a device");
    const { user, homeserver } = this.account;
    ensure(parseKey(device) !== user, "mismatch", "that is the account's root key, which is no device");
    const { capabilities, manage, lifetime } = parseTerms({ lifetime: DEVICE_LIFE, ...terms });
    const claims = { user, device: parseKey(device), name: parseDomain(name), homeserver, capabilities, manage };
    const { text } = await Certificate.sign(this.#key, { ...claims, issuedAt: now(), expiresAt: now() + lifetime });
    // First, so that no device holds a certificate that its user cannot find in the list.
    const manager = await this.manage();
    await manager.addDevice(text).finally(() => manager.signOut());
    return text;
  }

  /** A session of the authenticator's own, by default for 15 minutes. */
  async signIn(terms: Omit<Partial<Terms>, "manage">, options: Abortable = {}): Promise<Session> {
    return (await this.#open(parseTerms({ lifetime: OWN_LIFE, ...terms, manage: false }), options.signal)).session;
  }

  /** Signs in for 15 minutes to manage the account. The manager does not hold this key. */
  async manage(options: Abortable = {}): Promise<Manager> {
    const { session, send } = await this.#open(parseTerms({ lifetime: OWN_LIFE, manage: true }), options.signal);
    return new Manager(session, send);
  }

  /** Makes a machine token, by default for 30 days. One that a device makes ends with that device. */
  async createToken(name: string, terms: Pick<Terms, "capabilities"> & { lifetime?: number }): Promise<MachineToken> {
    const { capabilities, lifetime } = parseTerms({ lifetime: TOKEN_LIFE, ...terms });
    // A manager hands on no more than it holds.
    const { session, send } = await this.#open(
      parseTerms({ lifetime: OWN_LIFE, manage: true, capabilities }),
      undefined,
    );
    const manager = new Manager(session, send);
    const made = await manager.createToken(name, capabilities, lifetime).finally(() => manager.signOut());
    return { ...made, webdavUrl: `${this.account.homeserver.url}/dav/${this.account.user}/` };
  }

  /** @internal */
  async verdict(link: Link, terms: Terms): Promise<Answer["verdict"]> {
    const { user, homeserver } = this.account;
    const request = requestHash(link);
    if (link.kind === "auth") {
      return {
        kind: "approved",
        token: await this.#token(terms, link.app, link.clientKey, request),
        homeserver: homeserver.url,
      };
    }
    if (link.kind === "device") {
      return { kind: "certified", certificate: Certificate.parse(await this.certify(link.clientKey, link.app, terms)) };
    }
    const claims = { issuedAt: now(), user, service: link.app, challenge: link.challenge ?? "", request };
    return {
      kind: "identified",
      assertion: await Assertion.sign(this.#key, { ...claims, device: this.#certificate() }),
    };
  }

  async #open(terms: Terms, signal: AbortSignal | undefined): Promise<{ session: Session; send: Send }> {
    const key = await generateKey(false);
    // A link's hash is never that of no bytes, so no app can pass for the authenticator itself.
    const token = await this.#token(terms, OWN_APP, key.publicKey, hash(new Uint8Array()));
    return exchange(this.account, key, token, terms, signal);
  }

  async #token(
    terms: Terms,
    app: string,
    clientKey: string,
    request: string,
  ): Promise<Signed<Claims<typeof AuthToken>>> {
    const { user, homeserver } = this.account;
    const { capabilities, services, shared, manage } = terms;
    const device = this.#certificate();
    if (device) {
      checkWithin(
        [capabilities, ...Object.values(shared)].join(),
        device.claims.capabilities,
        "this device's certificate",
      );
      ensure(
        device.claims.manage || !manage,
        "not_manager",
        "this device's certificate does not let it manage the account",
      );
    }
    const issuedAt = now();
    const expiresAt = Math.min(issuedAt + terms.lifetime, device?.claims.expiresAt ?? Infinity);
    const subjects = [
      ...services.map((domain) => ({ kind: "service" as const, domain })),
      ...Object.entries(shared).map(([owner, list]) => ({ kind: "folders" as const, owner, capabilities: list })),
    ];
    const common = { user, app, clientKey, device };
    const mandates = await Promise.all(
      subjects.map((subject) => Mandate.sign(this.#key, { ...common, homeserver, subject, expiresAt })),
    );
    const claims = { issuedAt, capabilities, audience: homeserver.key, grantExpiresAt: expiresAt, request, manage };
    return AuthToken.sign(this.#key, { ...common, ...claims, mandates });
  }

  #certificate(): Signed<Claims<typeof Certificate>> | undefined {
    const device = liveDevice(this.account);
    return device && Certificate.parse(device.certificate);
  }

  #requireRoot(deed: string): void {
    ensure(!this.account.device, "root_only", `a device cannot ${deed}; that takes the root key`);
  }
}

/** Apart from the class, so that nothing that the session keeps can reach the signer's key. */
async function exchange(
  { user, homeserver }: Account,
  key: SigningKey,
  token: Signed<Claims<typeof AuthToken>>,
  { capabilities, services, shared }: Terms,
  signal: AbortSignal | undefined,
): Promise<{ session: Session; send: Send }> {
  const server = { url: homeserver.url };
  const plain = sender(server);
  const claim: Claim = { key, owner: user, audience: homeserver.key, operation: "exchange", subject: token.digest };
  const first = await retry(() => obtainBearer(plain, claim, { token: token.text }, signal), signal).catch(
    (error: unknown) => {
      throw aboutClock(error);
    },
  );
  const send = renewing(plain, () => obtainBearer(plain, { ...claim, operation: "renew" }, { user }), first);
  const { grant: grantId, grantExpiresAt: expiresAt } = first.receipt;
  return {
    send,
    session: new Session({ server, user, grantId, expiresAt, capabilities, services, shared }, send, key),
  };
}

function aboutClock(cause: unknown): unknown {
  const message = "this device's clock is more than three minutes from the homeserver's; set it, and try again";
  return hasCode(cause, "clock_skew") ? new KeysteadError("clock_skew", message, { cause }) : cause;
}
