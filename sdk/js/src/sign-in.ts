import { type Bearer, type Claim, obtainBearer } from "./bearer.js";
import { KeysteadError, ensure, hasCode } from "./errors.js";
import { checkScopes, checkSpelling } from "./mistakes.js";
import { foreignServer, pageUrl } from "./net/address.js";
import { type Send, sender } from "./net/http.js";
import { now, persist } from "./net/time.js";
import { Pending, type RequestOptions } from "./pending.js";
import { permissionsWithin } from "./protocol/capabilities.js";
import { checkApproval } from "./protocol/checks.js";
import { type Terms, parseTerms } from "./protocol/link.js";
import type { AuthToken, Claims } from "./protocol/messages.js";
import { type Flow, SignInRequest } from "./request.js";
import { type SavedSession, type Session, openSession, sessionSlot } from "./session.js";
import { type Slot, chooseStore } from "./store.js";

const OPTIONS =
  "app relay message requireCode user lifetime sign store allowPrivateHosts signal capabilities services shared signUp challenge".split(
    " ",
  );

/** Entries as an array, or joined by commas. */
type List = string | readonly string[] | undefined;

export interface SignInOptions extends RequestOptions {
  /** Such as `/pub/notes/:rw`. */
  capabilities?: List;
  /** Domains of services that the app wants to call as the user. */
  services?: List;
  /** Folders in other people's accounts, such as `OWNER_KEY/priv/team/:rw`. */
  shared?: List;
  /** A homeserver to offer to a user who has none. */
  signUp?: { homeserver: string; invite?: string | undefined } | undefined;
}

/**
 * Starts a sign-in, or resumes the one in the store that asks for the same. Its session replaces the saved one;
 * any other ending leaves that alone. Aborting `signal` stops the waiting but, unlike `cancel`, keeps the request.
 */
export async function signIn(options: SignInOptions): Promise<SignInRequest<Session>> {
  const terms = signInTerms(options);
  const store = await chooseStore(options);
  const pending = await Pending.open(terms, options, store);
  return new SignInRequest(pending, flow(pending, sessionSlot(store, terms.app), options), options.signal);
}

/** The saved session, if it came from a sign-in that asked for all that `options` does. */
export async function restoreFor(options: SignInOptions): Promise<Session | undefined> {
  const terms = signInTerms(options);
  const slot = sessionSlot(await chooseStore(options), terms.app);
  const saved = await slot.read().catch(() => undefined);
  const fits = saved && permissionsWithin(terms, saved.asked) && (terms.user ?? saved.user) === saved.user;
  return fits && now() < (saved.expiresAt ?? Infinity) ? openSession(saved, slot) : undefined;
}

/** The link parameters of the options that every kind of request has. */
export function commonValues(options: RequestOptions): Record<string, string | undefined> {
  checkSpelling("option", Object.entries(options), OPTIONS, "capabilities");
  const { app, message, requireCode, user } = options;
  const isPath = pageUrl() && options.relay?.trim().startsWith("/");
  const relay = isPath ? new URL(options.relay, pageUrl()).href : options.relay;
  return { app, relay, msg: message, code: requireCode ? "1" : "", user };
}

function signInTerms(options: SignInOptions): Terms {
  const terms = parseTerms("auth", {
    ...commonValues(options),
    caps: options.capabilities?.toString(),
    services: options.services?.toString(),
    shared: options.shared?.toString(),
    hs: options.signUp?.homeserver,
    invite: options.signUp?.invite?.trim(),
  });
  checkScopes(terms);
  return terms;
}

function flow({ link, saved: { key } }: Pending, slot: Slot<SavedSession>, options: SignInOptions): Flow<Session> {
  return {
    accept(verdict) {
      ensure(verdict.kind === "approved", "mismatch", "the answer is for another kind of request");
      const token = checkApproval(verdict.token, link, now());
      const server = foreignServer(verdict.homeserver, link.relay, options);
      const { user, audience } = token;
      const claim: Claim = { key, owner: user, audience, operation: "exchange", subject: verdict.token.digest };

      return async (signal, deadline) => {
        const attempt = (): Promise<Bearer> => exchange(sender(server), claim, verdict.token.text, signal);
        const bearer = await persist(attempt, signal, deadline);
        const saved: SavedSession = {
          server,
          user,
          grantId: bearer.receipt.grant,
          capabilities: bearer.receipt.capabilities,
          ...mandated(token),
          expiresAt: bearer.receipt.grantExpiresAt,
          key,
          audience,
          tokenDigest: claim.subject,
          asked: { capabilities: link.capabilities, services: link.services, shared: link.shared },
        };
        signal.throwIfAborted();
        await slot.exclusively(() => slot.write(saved));
        return openSession(saved, slot, bearer);
      };
    },
    async adopt() {
      const saved = await slot.read();
      return saved?.key.publicKey === key.publicKey ? openSession(saved, slot) : undefined;
    },
  };
}

async function exchange(send: Send, claim: Claim, token: string, signal: AbortSignal): Promise<Bearer> {
  try {
    return await obtainBearer(send, claim, { token }, signal);
  } catch (stale) {
    if (!hasCode(stale, "clock_skew")) throw stale;
    // The token is stale, but an earlier exchange whose reply was lost may have made the grant.
    return obtainBearer(send, { ...claim, operation: "renew" }, { user: claim.owner }, signal).catch((error) => {
      const message = "the approval is too old, or the authenticator's clock is wrong";
      throw hasCode(error, "grant_revoked") ? new KeysteadError("expired", message, { cause: stale }) : error;
    });
  }
}

function mandated(token: Claims<typeof AuthToken>): Pick<SavedSession, "services" | "shared"> {
  const subjects = token.mandates.map((mandate) => mandate.claims.subject);
  return {
    services: subjects.flatMap((subject) => (subject.kind === "service" ? [subject.domain] : [])),
    shared: Object.fromEntries(
      subjects.flatMap((subject) => (subject.kind === "folders" ? [[subject.owner, subject.capabilities]] : [])),
    ),
  };
}
