// What an authenticator knows of its account while its key is locked.

import { isDeviceActive } from "../device-status.js";
import { ensure, hasCode } from "../errors.js";
import { type AddressOptions, type Server, foreignServer, isLoopback, pageUrl } from "../net/address.js";
import { type Json, fetchJson, maybe, sender, string } from "../net/http.js";
import { type Abortable, Scope, now, retry } from "../net/time.js";
import { checkLocation } from "../protocol/checks.js";
import { Certificate, Location } from "../protocol/messages.js";
import { parseKey, parseServerUrl } from "../protocol/names.js";

/** Seconds for which a prompt waits for a homeserver that it can do without. */
const PATIENCE = 5;

/** Tokens are addressed to it, so it comes from the authenticator's own record and never from a link. */
export interface Homeserver {
  readonly key: string;
  readonly url: string;
}

/** What a device's certificate says. */
export interface Device {
  readonly key: string;
  readonly name: string;
  /** The most that it can grant. */
  readonly capabilities: string;
  readonly manage: boolean;
  readonly expiresAt: Date;
  /** The certificate itself, for keeping. It is no secret. */
  readonly certificate: string;
}

export interface Account {
  readonly user: string;
  readonly homeserver: Homeserver;
  /** Absent where the root key signs. */
  readonly device?: Device | undefined;
}

/** The account that a device's certificate speaks for. It checks the signature, and reads an expired one too. */
export function readCertificate(certificate: string): Account & { device: Device } {
  const signed = Certificate.parse(certificate);
  const { user, homeserver, device: key, name, capabilities, manage, expiresAt } = signed.verify(signed.claims.user);
  return {
    user,
    homeserver,
    device: { key, name, capabilities, manage, expiresAt: new Date(expiresAt * 1000), certificate },
  };
}

/** Learns the key of the homeserver at `url`, and whom it lets sign up. In a page, `url` must be public HTTPS. */
export async function findHomeserver(
  url: string,
  options: Abortable & AddressOptions = {},
): Promise<{ homeserver: Homeserver; signUp: "open" | "invite" | "closed" }> {
  const address = parseServerUrl(url);
  const server = pageUrl() ? foreignServer(address, pageUrl(), options) : { url: address };
  const { homeserver, info } = await askHomeserver(server, options.signal);
  return { homeserver, signUp: info.signup === "open" || info.signup === "invite" ? info.signup : "closed" };
}

/**
 * Any host can claim an honest homeserver's key, pass tokens on to it and keep the sessions. So the key's holder must
 * call that URL its own.
 */
export async function askHomeserver(
  server: Server,
  signal?: AbortSignal,
): Promise<{ homeserver: Homeserver; info: Json }> {
  const { url } = server;
  const info = await retry(() => fetchJson(sender(server), "/info", { signal }), signal).catch(
    (error: unknown): Json => {
      if (hasCode(error, "not_found", "bad_reply")) return {};
      throw error;
    },
  );
  ensure(typeof info.public_key === "string", "bad_reply", `${url} is not a Keystead homeserver`);
  const homeserver = { key: parseKey(info.public_key), url };
  const location = maybe(string, info, "location");
  if (location) checkLocation(Location.parse(location), homeserver, now());
  const advice = "its operator must set --public-url";
  ensure(location || isLoopback(url), "bad_reply", `${url} does not prove that this is its address; ${advice}`);
  return { homeserver, info };
}

/** Whether the homeserver says that it no longer takes this device's word. Silence is no such answer. */
export async function isRevoked({ homeserver, device }: Account): Promise<boolean> {
  const scope = new Scope(undefined);
  scope.limit(PATIENCE);
  const asking = device
    ? isDeviceActive({ url: homeserver.url }, device.certificate, scope.signal)
    : Promise.resolve(true);
  return !(await asking.catch(() => true).finally(() => scope.close()));
}

export function liveDevice({ device }: Account): Device | undefined {
  ensure(!device || Date.now() < device.expiresAt.getTime(), "device_expired", "this device's certificate has expired");
  return device;
}
