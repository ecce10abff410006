import { isDeviceActive } from "../device-status.js";
import { ensure } from "../errors.js";
import { foreignServer } from "../net/address.js";
import { now, persist } from "../net/time.js";
import { Pending, type RequestOptions } from "../pending.js";
import { randomBytes, toBase64url } from "../protocol/bytes.js";
import { checkAssertion } from "../protocol/checks.js";
import { type Link, parseTerms } from "../protocol/link.js";
import { type Flow, SignInRequest } from "../request.js";
import { commonValues } from "../sign-in.js";

/** Seconds for which a device's homeserver may be unreachable before the sign-in fails. */
const PATIENCE = 10;

export interface IdentityOptions extends Omit<RequestOptions, "store"> {
  /** 16 to 128 visible ASCII characters; random by default. */
  challenge?: string | undefined;
}

export interface Identity {
  user: string;
  /** The key of the device that signed, unless the user's root key did. */
  device: string | undefined;
}

/** Asks who the user is, and for nothing else. `app` is this service's domain. */
export async function identify(options: IdentityOptions): Promise<SignInRequest<Identity>> {
  const challenge = options.challenge ?? toBase64url(randomBytes(16));
  const pending = await Pending.open(parseTerms("identity", { ...commonValues(options), challenge }), options, null);
  return new SignInRequest(pending, flow(pending.link, options), options.signal);
}

function flow(link: Link, options: IdentityOptions): Flow<Identity> {
  let confirm: (signal: AbortSignal | undefined) => Promise<Identity>;
  return {
    accept(verdict) {
      ensure(verdict.kind === "identified", "mismatch", "the answer is for another kind of request");
      const { user, device } = checkAssertion(verdict.assertion, link, now());
      if (!device) return (confirm = async () => ({ user, device }));

      // A certificate stays valid after its device is revoked. Only its homeserver knows, so no reply means no entry.
      const server = foreignServer(device.claims.homeserver.url, link.relay, options);
      confirm = async (signal) => {
        const active = await persist(() => isDeviceActive(server, device.text, signal), signal, now() + PATIENCE);
        ensure(active, "device_revoked", "the device that answered is revoked");
        return { user, device: device.claims.device };
      };
      return confirm;
    },
    adopt: async () => undefined,
    // The device may have been revoked since it was last asked about.
    confirm: (signal) => confirm(signal),
  };
}
