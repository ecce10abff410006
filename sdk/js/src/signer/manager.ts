// Looking over an account, and taking back what was given. Rows hold other people's text.

import { ensure } from "../errors.js";
import type { Call } from "../net/call.js";
import {
  type Json,
  MAX_SMALL,
  type Send,
  date,
  fetchBytes,
  fetchJson,
  items,
  maybe,
  number,
  object,
  postJson,
  string,
  withQuery,
} from "../net/http.js";
import { retry } from "../net/time.js";
import type { Permissions } from "../protocol/capabilities.js";
import { parseGrantId, parseKey, parsePath } from "../protocol/names.js";
import type { Session } from "../session.js";

/** Ten times what the largest default account holds, and a bound on a server that pages for ever. */
const MAX_ROWS = 100_000;
const MAX_PAGES = 5_000;

export interface Grant extends Permissions {
  id: string;
  /** `app`, `token`, `share`, `member`, `pubky_grant` or `pubky_cookie`. */
  kind: string;
  /** An app's domain, or a token's name. */
  app: string;
  manage: boolean;
  expiresAt: Date;
  lastActiveAt: Date | undefined;
  /** The device that granted it, unless the root key did. */
  device: string | undefined;
}

/** Of a device that was revoked before the homeserver had seen it, only the key is known. */
export interface DeviceInfo {
  key: string;
  name: string | undefined;
  capabilities: string;
  manage: boolean;
  expiresAt: Date | undefined;
  revokedAt: Date | undefined;
}

export interface Share {
  id: string;
  path: string;
  kind: string;
  role: string;
  expiresAt: Date;
  usesLeft: number | undefined;
}

export interface Member {
  key: string;
  path: string;
  role: string;
}

export interface Activity {
  at: Date;
  kind: string;
  app: string | undefined;
  device: string | undefined;
  member: string | undefined;
}

export interface Usage {
  usedBytes: number;
  quotaBytes: number;
}

export class Manager {
  readonly #session: Session;
  readonly #send: Send;

  /** @internal */
  constructor(session: Session, send: Send) {
    this.#session = session;
    this.#send = send;
  }

  /** The live grants, other than this manager's own. */
  async grants(): Promise<Grant[]> {
    return (await this.#rows("/v1/grants"))
      .filter((row) => row.current !== true)
      .map((row) => ({
        id: string(row, "id"),
        kind: string(row, "kind"),
        app: string(row, "app"),
        capabilities: string(row, "capabilities"),
        services: Array.isArray(row.services) ? row.services.map(String) : [],
        shared: Object.fromEntries(
          items({ items: row.shared ?? [] }).map((access) => [string(access, "owner"), string(access, "capabilities")]),
        ),
        manage: row.manage === true,
        expiresAt: date(row, "expires_at"),
        lastActiveAt: maybe(date, row, "last_active_at"),
        device: maybe(string, row, "device"),
      }));
  }

  /** The account's devices, revoked ones included. */
  async devices(): Promise<DeviceInfo[]> {
    return (await this.#rows("/v1/devices")).map((row) => ({
      key: string(row, "key"),
      name: maybe(string, row, "name"),
      capabilities: maybe(string, row, "capabilities") ?? "",
      manage: row.manage === true,
      expiresAt: maybe(date, row, "expires_at"),
      revokedAt: maybe(date, row, "revoked_at"),
    }));
  }

  /** The live share links. */
  async shares(): Promise<Share[]> {
    return (await this.#rows("/v1/shares")).map((row) => ({
      id: string(row, "id"),
      path: string(row, "path"),
      kind: string(row, "kind"),
      role: string(row, "role"),
      expiresAt: date(row, "expires_at"),
      usesLeft: maybe(number, row, "uses_left"),
    }));
  }

  async members(): Promise<Member[]> {
    const rows = await this.#rows("/v1/members");
    return rows.map((row) => ({ key: string(row, "member"), path: string(row, "path"), role: string(row, "role") }));
  }

  /** The latest `limit` sign-ins, revocations and other changes, newest first. */
  async activity(limit = 50): Promise<Activity[]> {
    return (await this.#rows("/v1/activity", limit)).map((row) => ({
      at: date(row, "at"),
      kind: string(row, "kind"),
      app: maybe(string, row, "app"),
      device: maybe(string, row, "device"),
      member: maybe(string, row, "member"),
    }));
  }

  async usage(): Promise<Usage> {
    const account = await retry(() => fetchJson(this.#send, "/v1/account", {}));
    return { usedBytes: number(account, "used_bytes"), quotaBytes: number(account, "quota_bytes") };
  }

  /** Ends an app's grant, a token or a share link at once. */
  revoke(id: string): Promise<void> {
    return this.#change(`/v1/grants/${parseGrantId(id)}`);
  }

  /** Revokes a device for good, with all that it granted. */
  revokeDevice(key: string): Promise<void> {
    return this.#change(`/v1/devices/${parseKey(key)}`);
  }

  /** Removes a member from one folder, or from all. */
  removeMember(key: string, folder?: string): Promise<void> {
    return this.#change(withQuery(`/v1/members/${parseKey(key)}`, { path: folder && parsePath(folder) }));
  }

  /** @internal */
  addDevice(certificate: string): Promise<void> {
    return this.#change("/v1/devices", postJson({ certificate }));
  }

  /** @internal */
  async createToken(
    name: string,
    capabilities: string,
    lifetime: number,
  ): Promise<{ token: string; id: string; expiresAt: Date }> {
    const post = (): Promise<Json> => fetchJson(this.#send, "/v1/tokens", {}, { name, capabilities, lifetime });
    const reply = await retry(post, undefined, false);
    const [token, grant] = [string(reply, "token"), object(reply.grant)];
    // It is pasted into configuration files, where a line break would start a setting of the server's choosing.
    ensure(/^[\w-]+$/.test(token), "bad_reply", "the homeserver's token is not plain text");
    return { token, id: string(grant, "id"), expiresAt: date(grant, "expires_at") };
  }

  /** Never fails: a grant that cannot be ended now ends by itself within minutes. */
  signOut(): Promise<void> {
    return this.#session.signOut().catch(() => undefined);
  }

  async #change(route: string, call: Call = { method: "DELETE" }): Promise<void> {
    await retry(() => fetchBytes(this.#send, route, call, MAX_SMALL), undefined, false);
  }

  async #rows(route: string, limit = Infinity): Promise<Json[]> {
    const rows: Json[] = [];
    let cursor: string | undefined;
    for (let pages = 1; ; pages++) {
      const query = { limit: Math.min(limit, 200), cursor };
      const page = await retry(() => fetchJson(this.#send, withQuery(route, query), {}));
      rows.push(...items(page).slice(0, query.limit));
      cursor = maybe(string, page, "next");
      // A page may be short or empty and still not be the last.
      if (!cursor || rows.length >= limit) return rows.slice(0, limit);
      const goesOn = cursor !== query.cursor && pages < MAX_PAGES && rows.length <= MAX_ROWS;
      ensure(goesOn, "bad_reply", "the homeserver's list does not end");
    }
  }
}
