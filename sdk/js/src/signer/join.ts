// Becoming a device: the one request that an authenticator makes itself.

import { ensure } from "../errors.js";
import { type AddressOptions, foreignServer } from "../net/address.js";
import { type Abortable, now } from "../net/time.js";
import { Pending } from "../pending.js";
import { checkJoin } from "../protocol/checks.js";
import { parseTerms } from "../protocol/link.js";
import { type Flow, SignInRequest } from "../request.js";
import { type Account, type Device, askHomeserver, readCertificate } from "./account.js";
import type { Key } from "./keys.js";

export interface JoinOptions extends Abortable, AddressOptions {
  /** The device's key, from `randomKey`. */
  key: Key;
  /** What to call the device, in the form of a host name. */
  name: string;
  relay: string;
  /** The most that it asks to be able to grant: everything by default. */
  capabilities?: string | undefined;
  /** The only account to accept. Without it, anyone who sees the link can answer: ask the user whose account it is. */
  user?: string | undefined;
}

/** Starts a request for a certificate, which the holder of the root key answers. */
export async function joinAsDevice(options: JoinOptions): Promise<SignInRequest<Account & { device: Device }>> {
  const { key, name: app, relay, capabilities: caps = "/:rw", user, signal } = options;
  const pending = await Pending.open(
    parseTerms("device", { app, relay, caps, user }),
    { app, relay, signal },
    null,
    key,
  );
  const { link } = pending;
  const flow: Flow<Account & { device: Device }> = {
    accept(verdict) {
      ensure(verdict.kind === "certified", "mismatch", "the answer is for another kind of request");
      checkJoin(verdict.certificate, link, now());
      const account = readCertificate(verdict.certificate.text);
      // From now on this URL is trusted as the device's own, though whoever answered chose it.
      const { url } = account.homeserver;
      const server = link.relay === `${url}/inbox` ? { url } : foreignServer(url, link.relay, options);
      return async (waiting) => {
        const { homeserver } = await askHomeserver(server, waiting);
        ensure(
          homeserver.key === account.homeserver.key,
          "mismatch",
          `${url} has another key than the certificate says`,
        );
        return account;
      };
    },
    adopt: async () => undefined,
  };
  return new SignInRequest(pending, flow, signal);
}
