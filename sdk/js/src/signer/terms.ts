// What an approval gives, and the rule that it can only shrink.

import { ensure, quoted } from "../errors.js";
import { type Permissions, intersection, parseCapabilities, within } from "../protocol/capabilities.js";
import { MAX_TIME } from "../protocol/codec.js";
import { entries, parseDomain, parseKey } from "../protocol/names.js";
import { now } from "../net/time.js";
import type { Device } from "./account.js";

export const DAY = 86_400;

/** Exactly what is signed, for an app, a device or the authenticator itself. */
export interface Terms extends Permissions {
  /** Seconds from the moment of approval. Nothing outlives the certificate of the device that signs it. */
  lifetime: number;
  /** Whether it may manage the account. An app never may. */
  manage: boolean;
}

/** The canonical form of `terms`, which give nothing that they do not name. */
export function parseTerms(terms: Partial<Terms> & Pick<Terms, "lifetime">): Terms {
  const { capabilities = "", services = [], shared = {}, lifetime, manage = false } = terms;
  const isValid = Number.isInteger(lifetime) && lifetime >= 1 && now() + lifetime <= MAX_TIME;
  ensure(isValid, "malformed", "a lifetime is a whole number of seconds, at least 1");
  return mapLists({ capabilities, services: services.map(parseDomain), shared, lifetime, manage }, parseCapabilities);
}

/** As much of `terms` as `device` can give. */
export function fitted(terms: Terms, device: Device): Terms {
  const lifetime = Math.min(terms.lifetime, device.expiresAt.getTime() / 1000 - now());
  const fit = (list: string): string =>
    within(list, device.capabilities) ? list : intersection(list, device.capabilities);
  return mapLists({ ...terms, lifetime }, fit);
}

/** Fails, naming the first capability of `list` that `limit` does not allow. */
export function checkWithin(list: string, limit: string, what: string): void {
  const beyond = entries(list).find((capability) => !within(capability, limit));
  ensure(!beyond, "exceeds_authority", `${quoted(beyond ?? "")} is beyond ${what}`);
}

function mapLists(terms: Terms, change: (list: string) => string): Terms {
  const shared = Object.entries(terms.shared).map(([owner, list]) => [parseKey(owner), change(list)]);
  return {
    ...terms,
    capabilities: change(terms.capabilities),
    shared: Object.fromEntries(shared.filter(([, list]) => list)),
  };
}
