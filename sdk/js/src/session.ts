import { type Bearer, type Claim, obtainBearer, parseBearer, renewing, withBearer } from "./bearer.js";
import { KeysteadError, ensure, hasCode } from "./errors.js";
import { Files } from "./files.js";
import { type AddressOptions, type Server, foreignServer } from "./net/address.js";
import { type Send, date, fetchBytes, fetchJson, maybe, number, object, sender, string } from "./net/http.js";
import { type Abortable, abortable } from "./net/time.js";
import { type Permissions, allows } from "./protocol/capabilities.js";
import type { SigningKey } from "./protocol/keys.js";
import { visitSubject } from "./protocol/messages.js";
import { parseDomain, parseKey, parsePath, parseServerUrl } from "./protocol/names.js";
import { parseShareLink } from "./share.js";
import { Slot, type Store, type StoreOptions, chooseStore } from "./store.js";

/** What a session may do. */
export interface Grant extends Permissions {
  server: Server;
  user: string;
  grantId: string;
  expiresAt: number | undefined;
}

/** The stored form. It holds no bearer: each tab gets its own, so none can spoil another's. */
export interface SavedSession extends Grant {
  key: SigningKey;
  audience: string;
  tokenDigest: string;
  /** What the app asked for, which may be more than it got. */
  asked: Permissions;
}

export interface ServiceTokenOptions extends Abortable {
  /** The one method that the token is good for. */
  method?: string | undefined;
  /** Seconds: 60 by default, at most 300. */
  lifetime?: number | undefined;
}

export interface VisitOptions extends Abortable, AddressOptions {}

type Ending = "revoked" | "signed_out";

/** An app's access to one account. It renews itself until the grant ends. */
export class Session {
  readonly user: string;
  readonly homeserver: string;
  /** The id that `keystead sessions` shows. */
  readonly grantId: string;
  /** What the user approved, which may be less than was asked. */
  readonly capabilities: string;
  readonly services: readonly string[];
  /** Approved capabilities in other people's accounts, by owner. */
  readonly shared: Readonly<Record<string, string>>;
  /** When the grant ends, if it does. */
  readonly expiresAt: Date | undefined;
  readonly files: Files;
  /** Resolves on signing out, or when a call or a stream finds that the grant is revoked or has expired. */
  readonly ended: Promise<Ending>;

  readonly #send: Send;
  readonly #key: SigningKey | undefined;
  readonly #forget: (() => Promise<void>) | undefined;
  #resolveEnded!: (ending: Ending) => void;
  #refusal: unknown;
  /** An open stream may hear of the sign-out before the call that asked for it does. */
  #signingOut = false;

  /** @internal */
  constructor(grant: Grant, authorized: Send, key?: SigningKey, forget?: () => Promise<void>) {
    this.user = grant.user;
    this.homeserver = grant.server.url;
    this.grantId = grant.grantId;
    this.capabilities = grant.capabilities;
    this.services = grant.services;
    this.shared = grant.shared;
    this.expiresAt = grant.expiresAt === undefined ? undefined : new Date(grant.expiresAt * 1000);
    this.ended = new Promise((resolve) => (this.#resolveEnded = resolve));
    this.#key = key;
    this.#forget = forget;
    this.#send = async (route, call) => {
      if (this.#refusal) throw this.#refusal;
      try {
        return await authorized(route, call);
      } catch (error) {
        // Only the homeserver's word ends a session, never an outage. A machine token has no renewal to try.
        const isOver = hasCode(error, "grant_revoked", "device_revoked") || (!key && hasCode(error, "invalid_session"));
        if (isOver) await this.#end(this.#signingOut ? "signed_out" : "revoked", error);
        throw error;
      }
    };
    this.files = new Files(this.homeserver, this.user, this.#send);
  }

  /** Whether the capabilities allow reading (`r`) or writing (`w`) `path`. Anyone may read `/pub/`. */
  can(action: "r" | "w", path: string): boolean {
    return allows(`/pub/:r,${this.capabilities}`, parsePath(path), action);
  }

  /** Asks the homeserver whether the grant still stands, and throws if not. */
  async check({ signal }: Abortable = {}): Promise<void> {
    await fetchJson(this.#send, "/v1/session", { signal });
  }

  /** Ends the grant, in every tab. If the homeserver cannot be reached it throws, and the session stays. */
  async signOut({ signal }: Abortable = {}): Promise<void> {
    this.#signingOut = true;
    await fetchBytes(this.#send, "/v1/session", { method: "DELETE", signal }, 0).catch((error: unknown) => {
      this.#signingOut = false;
      if (!this.#refusal) throw error;
    });
    await this.forget();
  }

  /** Discards the saved key without telling the homeserver, which lists the grant until it expires or is revoked. */
  forget(): Promise<void> {
    return this.#end("signed_out", new KeysteadError("signed_out", "this session was signed out"));
  }

  /** A JWT that proves the user to `audience`, one of {@link Session.services}. */
  async serviceToken(audience: string, options: ServiceTokenOptions = {}): Promise<{ token: string; expiresAt: Date }> {
    const body = { audience: parseDomain(audience), method: options.method, lifetime: options.lifetime };
    const reply = await fetchJson(this.#send, "/v1/service-tokens", { signal: options.signal }, body);
    return { token: string(reply, "token"), expiresAt: date(reply, "expires_at") };
  }

  /** Redeems a share link of the kind `join` or `both`, which makes the user a member, and visits. */
  async join(link: string, options: VisitOptions = {}): Promise<{ files: Files; folder: string }> {
    const { homeserver, owner, folder, secret } = parseShareLink(link);
    return { files: await this.#visit(homeserver, owner, secret, options), folder };
  }

  /** The folders that `owner` shares with the user, as far as {@link Session.shared} reaches. */
  async visit(homeserver: string, owner: string, options: VisitOptions = {}): Promise<Files> {
    return this.#visit(parseServerUrl(homeserver), parseKey(owner), undefined, options);
  }

  async #visit(homeserver: string, owner: string, invite: string | undefined, options: VisitOptions): Promise<Files> {
    const key = this.#key;
    ensure(key, "unsupported", "a machine token cannot visit shared folders");
    const send = sender(foreignServer(homeserver, this.homeserver, options));
    const audience = parseKey(string(await fetchJson(send, "/info", { signal: options.signal }), "public_key"));
    const obtain = async (extra?: { invite: string | undefined }): Promise<Bearer> => {
      const voucher = string(await fetchJson(this.#send, "/v1/vouchers", {}, { owner }), "voucher");
      const claim: Claim = { key, owner, audience, operation: "visit", subject: visitSubject(voucher, homeserver) };
      return obtainBearer(send, claim, { voucher, url: homeserver, ...extra });
    };
    // Only the first visit carries the invite, or a member who was removed would join again unasked.
    const visiting = renewing(send, obtain, await abortable(obtain({ invite }), options.signal));
    return new Files(homeserver, owner, (route, call) =>
      this.#refusal ? Promise.reject(this.#refusal) : visiting(route, call),
    );
  }

  async #end(ending: Ending, refusal: unknown): Promise<void> {
    this.#refusal ??= refusal;
    try {
      await this.#forget?.();
    } finally {
      this.#resolveEnded(ending);
    }
  }
}

/** The session that a sign-in of `app` saved, if any. It makes no request, so it also works during an outage. */
export async function restoreSession(options: { app: string } & StoreOptions): Promise<Session | undefined> {
  const slot = sessionSlot(await chooseStore(options), parseDomain(options.app));
  const saved = await slot.read();
  return saved && openSession(saved, slot);
}

/** A session from the `kst_…` token that `keystead token create` prints. */
export async function sessionFromToken(homeserver: string, token: string, options: Abortable = {}): Promise<Session> {
  const server = { url: parseServerUrl(homeserver) };
  const send = withBearer(sender(server), parseBearer(token));
  const reply = await fetchJson(send, "/v1/session", { signal: options.signal });
  const grant = object(reply.grant);
  return new Session(
    {
      server,
      user: parseKey(string(reply, "owner")),
      grantId: string(grant, "id"),
      capabilities: string(grant, "capabilities"),
      services: [],
      shared: {},
      expiresAt: maybe(number, grant, "expires_at"),
    },
    send,
  );
}

export function sessionSlot(store: Store | null, app: string): Slot<SavedSession> {
  return new Slot(store, `session of ${app}`);
}

export function openSession(saved: SavedSession, slot: Slot<SavedSession>, first?: Bearer): Session {
  const { key, user, audience } = saved;
  const send = sender(saved.server);
  const claim: Claim = { key, owner: user, audience, operation: "renew", subject: saved.tokenDigest };
  const authorized = renewing(send, () => obtainBearer(send, claim, { user }), first);
  return new Session(saved, authorized, key, () => slot.clearIf((other) => other.tokenDigest === saved.tokenDigest));
}
