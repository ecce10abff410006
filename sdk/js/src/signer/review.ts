// A link between being read and being answered. Only approving needs a key.

import { type KeysteadError, ensure } from "../errors.js";
import { type AddressOptions, type Server, foreignServer } from "../net/address.js";
import { type Abortable, now } from "../net/time.js";
import { type Permissions, overlap, split, within } from "../protocol/capabilities.js";
import { type Kind, type Link, checkLife, parseLink, requestCode } from "../protocol/link.js";
import { linkSigner } from "../protocol/manifest.js";
import { type Account, isRevoked, liveDevice } from "./account.js";
import { type Issuer, checkOrigin, identify } from "./issuer.js";
import { type Answered, Line, ending } from "./line.js";
import { DEVICE_LIFE, type Signer } from "./signer.js";
import { DAY, type Terms, checkWithin, fitted, parseTerms } from "./terms.js";

const GRANT_LIFE = 90 * DAY;

export interface ReviewOptions extends Abortable, AddressOptions {
  /** The `origin` of the message in which this window's opener handed the link over. Any but the app's is refused. */
  origin?: string | undefined;
}

/** What a link asks. All of its text is other people's. */
export interface Request extends Permissions {
  readonly kind: Kind;
  /** A domain. For a device, the name that it gives itself. */
  readonly app: string;
  readonly message: string | undefined;
  /** Shown by the other screen too. */
  readonly code: string;
  /** Whether an approval comes with six digits to type there. */
  readonly requireCode: boolean;
  /** The key of the app or device. */
  readonly key: string;
}

/** Checks a link, finds out who made it, and tells the app that it was scanned. Nothing is granted. */
export async function reviewLink(text: string, account: Account, options: ReviewOptions = {}): Promise<Review> {
  const { origin, signal } = options;
  const link = checked(text, origin);
  ensure(
    !link.user || link.user === account.user,
    "mismatch",
    `the app accepts only the account ${link.user}, and this is another`,
  );
  liveDevice(account);

  const home = account.homeserver.url;
  const admit = (url: string): Server => foreignServer(url, home, options);
  // The relay of the user's own homeserver is theirs to reach, wherever that is.
  const line = new Line(link, link.relay === `${home}/inbox` ? { url: link.relay } : admit(link.relay));
  const [issuer, revoked] = await Promise.all([
    identify(link, admit, signal),
    isRevoked(account),
    line.checkUnanswered(signal),
  ]);
  ensure(!revoked, "device_revoked", "this device was revoked, or its account is gone or disabled");
  await line.markScanned();
  return new Review(link, account, { ...issuer, attested: origin !== undefined }, line);
}

/** The homeserver that a link offers to a user who has none. It fails for a link that no account could answer. */
export function signUpOffer(
  text: string,
  { origin }: ReviewOptions = {},
): { url: string; invite: string | undefined } | undefined {
  const { homeserver: url, invite } = checked(text, origin);
  return url ? { url, invite } : undefined;
}

/** Checks all that needs neither an account nor the network. */
function checked(text: string, origin: string | undefined): Link {
  ensure(
    !/^\W*pubky(auth|ring):/i.test(text),
    "unsupported",
    "this is a Pubky link, which only the command `keystead approve` can answer",
  );
  const link = parseLink(text);
  if (now() >= link.expiresAt) throw ending("expired");
  checkLife(link, now());
  linkSigner(link);
  if (origin !== undefined) checkOrigin(link, origin);
  return link;
}

/** A link that may be answered. Show it to the user, then approve or deny. */
export class Review {
  readonly request: Request;
  readonly issuer: Issuer;
  /** All that was asked for and that this account's device can give: for 90 days, or a year for a device. */
  readonly terms: Terms;
  readonly #link: Link;
  readonly #user: string;
  readonly #line: Line;

  /** @internal */
  constructor(link: Link, account: Account, issuer: Issuer, line: Line) {
    const { kind, app, message, requireCode, clientKey: key, capabilities, services, shared } = link;
    this.request = { kind, app, message, requireCode, key, code: requestCode(link), capabilities, services, shared };
    this.issuer = issuer;
    const asked = parseTerms({
      capabilities,
      services,
      shared,
      lifetime: kind === "device" ? DEVICE_LIFE : GRANT_LIFE,
    });
    // A certificate comes from the root key, whatever device shows the prompt.
    this.terms = account.device && kind !== "device" ? fitted(asked, account.device) : asked;
    this.#link = link;
    this.#user = account.user;
    this.#line = line;
  }

  /** The canonical form of the default terms with `changes`. It fails if they go beyond the request. */
  narrow(changes: Partial<Terms>): Terms {
    const terms = parseTerms({ ...this.terms, ...changes });
    const { capabilities, services, shared, kind } = this.#link;
    const limit = "what was asked for; an approval can only narrow a request";
    checkWithin(terms.capabilities, capabilities, limit);
    for (const [owner, list] of Object.entries(terms.shared)) checkWithin(list, shared[owner] ?? "", limit);
    ensure(
      terms.services.every((service) => services.includes(service)),
      "exceeds_authority",
      `a service is beyond ${limit}`,
    );
    ensure(
      kind === "device" || !terms.manage,
      "exceeds_authority",
      "only a device can be allowed to manage the account",
    );
    return terms;
  }

  /** The manifest's reasons for what `terms` give. */
  reasons(terms: Terms): Issuer["permissionSets"] {
    return this.issuer.permissionSets.filter(
      ({ capabilities }) => capabilities && within(capabilities, terms.capabilities),
    );
  }

  /** Who holds files that `terms` reach. The asker's own name counts too: an impostor may have taken it earlier. */
  holders(
    terms: Terms,
    grants: readonly { app: string; capabilities: string }[],
  ): { app: string; capability: string }[] {
    const found = grants.flatMap(({ app, capabilities }) => {
      const held = split(capabilities).find(([scope]) =>
        split(terms.capabilities).some(([asked]) => overlap(asked, scope)),
      );
      return held ? [{ app, capability: held.join(":") }] : [];
    });
    return [...new Map(found.map((holder) => [JSON.stringify(holder), holder])).values()];
  }

  /** Resolves to the reason once the request is cancelled, expires or is answered elsewhere. Race it with the prompt. */
  closed({ signal }: Abortable = {}): Promise<KeysteadError> {
    return this.#line.closed(signal);
  }

  /** Signs the terms, {@link Review.narrow}ed by `changes`, and sends them. A device's link takes the root key. */
  async approve(signer: Signer, changes: Partial<Terms> = {}): Promise<Answered> {
    ensure(signer.account.user === this.#user, "mismatch", "that key is of another account");
    if (now() >= this.#link.expiresAt) throw ending("expired");
    return this.#line.answer(await signer.verdict(this.#link, this.narrow(changes)));
  }

  deny(): Promise<Answered> {
    return this.#line.answer({ kind: "denied" });
  }
}
