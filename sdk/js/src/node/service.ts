import { ensure } from "../errors.js";
import { now } from "../net/time.js";
import { checkMandate } from "../protocol/checks.js";
import { Mandate } from "../protocol/messages.js";

/** Seconds that a service JWT may last. */
const MAX_LIFETIME = 300;

export interface ServiceCaller {
  user: string;
  app: string;
}

/**
 * Checks what a JWT library cannot: that the user let this homeserver speak for them, to this service. Call it with
 * the claims of a JWT whose signature, type, issuer, audience and expiry have been verified.
 *
 * @param method The method being called, which a token that is bound to one must name.
 */
export function checkServiceClaims(claims: Record<string, unknown>, method?: string): ServiceCaller {
  const { iat, exp } = claims;
  ensure(typeof claims.mandate === "string", "malformed", "the JWT has no mandate");
  const shortLived = typeof iat === "number" && typeof exp === "number" && exp - iat <= MAX_LIFETIME;
  ensure(shortLived, "malformed", `the JWT lasts more than ${MAX_LIFETIME} seconds`);
  ensure(claims.method === undefined || claims.method === method, "mismatch", "the JWT is for another method");
  const { user, app, homeserver, subject } = checkMandate(Mandate.parse(claims.mandate), now());
  ensure(subject.kind === "service" && subject.domain === claims.aud, "wrong_audience", "the mandate is for others");
  ensure(
    user === claims.sub && homeserver.url === claims.iss && app === claims.client_id,
    "mismatch",
    "the mandate names another user, homeserver or app",
  );
  return { user, app };
}
