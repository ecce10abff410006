// Who is asking: the origin that handed the link over, and its signature held against its domain's manifest.

import { KeysteadError, ensure, quoted } from "../errors.js";
import { type Server, isLoopback, isSecure } from "../net/address.js";
import { fetchBytes, sender } from "../net/http.js";
import { fromUtf8 } from "../protocol/bytes.js";
import type { Link } from "../protocol/link.js";
import { type Limits, readManifest, standing } from "../protocol/manifest.js";

const MAX_MANIFEST = 64 * 1024;
/** Seconds. The user is waiting for the prompt. */
const PATIENCE = 8;

/** What is known of who made a link. A verified domain need not be an honest one. */
export interface Issuer {
  /** Whether the browser says that the app's own page handed the link over. */
  readonly attested: boolean;
  /** `current` and `retired`: the domain's manifest lists the key that signed. `unchecked`: it could not be read. */
  readonly signature: "current" | "retired" | "unchecked" | "none";
  /** Why the signature is `unchecked`. */
  readonly fault?: string;
  /** From the manifest, in the app's own words. */
  readonly name?: string;
  readonly permissionSets: readonly { description: string; capabilities: string }[];
}

/** Fails unless a page at `origin` may speak for the link's app. */
export function checkOrigin(link: Link, origin: string): void {
  // A machine's name is no origin: any site could pass for a machine that is named after it.
  ensure(link.kind !== "device", "wrong_origin", "a web page cannot ask to become your device");
  const isApp = ["https", "http"].some((scheme) => new URL(`${scheme}://${link.app}`).origin === origin);
  ensure(isApp, "wrong_origin", `the request names ${link.app}, but it came from ${quoted(origin)}`);
  ensure(isSecure(origin), "wrong_origin", `${origin} is not on HTTPS, so anyone on the network could pose as it`);
}

/** Fails if the domain's manifest speaks against the request. `admit` says whether a server may be contacted. */
export async function identify(
  link: Link,
  admit: (url: string) => Server,
  signal: AbortSignal | undefined,
): Promise<Omit<Issuer, "attested">> {
  if (!link.signature) return { signature: "none", permissionSets: [] };
  let manifest: Limits;
  try {
    const send = sender(admit(`${isLoopback(`http://${link.app}`) ? "http" : "https"}://${link.app}`));
    manifest = readManifest(
      fromUtf8(await fetchBytes(send, "/.well-known/keystead.json", { signal }, MAX_MANIFEST, PATIENCE)),
    );
  } catch (error) {
    if (!(error instanceof KeysteadError)) throw error;
    // The site's own words are left out, as they would end up in the prompt.
    const fault = error.status ? `the site answered ${error.status}` : error.message;
    return { signature: "unchecked", fault, permissionSets: [] };
  }
  const signature = standing(link, manifest) === "current" ? "current" : "retired";
  return { signature, name: manifest.name, permissionSets: manifest.permissionSets };
}
