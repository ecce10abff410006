import { KeysteadError, ensure, parsing } from "../errors.js";
import { concat, fromBase64url, fromZbase32, toBase64url, toZbase32 } from "./bytes.js";
import { parseCapabilities, within } from "./capabilities.js";
import { type SigningKey, sign, verify } from "./keys.js";
import { type Link, requestHash } from "./link.js";
import { parseDomain, parseKey, parseServerUrl } from "./names.js";
import { header } from "./signed.js";

/** What an app serves at `/.well-known/keystead.json`. */
export interface Manifest {
  name: string;
  keys: { key: string; retired?: boolean }[];
  /** The most that the app will ever ask for. */
  capabilities: string;
  relays: string[];
  permission_sets?: { name: string; description: string; capabilities: string }[];
  services?: string[];
  /** The most that it will ask for in other people's accounts. */
  shared?: string;
}

export async function signLink(link: Link, key: SigningKey): Promise<Link> {
  return { ...link, signature: toBase64url(concat(fromZbase32(key.publicKey), await sign(key, signedBytes(link)))) };
}

/** What a manifest allows, in canonical form. */
export interface Limits {
  name: string;
  permissionSets: { description: string; capabilities: string }[];
  keys: { key: string; retired: boolean }[];
  capabilities: string;
  relays: string[];
  services: string[];
  shared: string;
}

/** Parses the text that an app serves. */
export function readManifest(text: string): Limits {
  const comment = Array.from(text.matchAll(/"(?:[^"\\\n]|\\.)*"?|(\/[/*]|#)/g)).find(([, opening]) => opening);
  const line = text.slice(0, comment?.index).split("\n").length;
  ensure(!comment, "malformed", `the manifest has a comment on line ${line}, which JSON does not allow`);
  return parseManifest(parsing("the manifest is not JSON", () => JSON.parse(text.trim())));
}

export function parseManifest(manifest: Manifest): Limits {
  try {
    ensure(typeof manifest.name === "string", "malformed", "the manifest has no name");
    return {
      name: manifest.name,
      permissionSets: (manifest.permission_sets ?? []).map(({ description, capabilities }) => {
        ensure(typeof description === "string", "malformed", "a permission set has no description");
        return { description, capabilities: parseCapabilities(capabilities) };
      }),
      keys: manifest.keys.map(({ key, retired }) => ({ key: parseKey(key), retired: retired === true })),
      capabilities: parseCapabilities(manifest.capabilities),
      relays: manifest.relays.map(parseServerUrl),
      services: (manifest.services ?? []).map(parseDomain),
      shared: parseCapabilities(manifest.shared ?? ""),
    };
  } catch (error) {
    if (error instanceof KeysteadError) throw error;
    throw new KeysteadError("malformed", "a manifest is an object with name, keys, capabilities and relays");
  }
}

/** The key that signed the link, if one did. */
export function linkSigner(link: Link): string | undefined {
  if (!link.signature) return undefined;
  const signature = fromBase64url(link.signature);
  const signer = toZbase32(signature.subarray(0, 32));
  ensure(verify(signer, signedBytes(link), signature.subarray(32)), "bad_signature", "the app's signature is bad");
  return signer;
}

/** Judges a link as an authenticator will. */
export function standing(link: Link, limits: Limits): "unsigned" | "current" | "retired" {
  const signer = linkSigner(link);
  if (!signer) return "unsigned";
  const listed = limits.keys.filter(({ key }) => key === signer);
  ensure(listed.length > 0, "unlisted_key", `the manifest does not list the key ${signer}`);
  const allowed = {
    capabilities: within(link.capabilities, limits.capabilities),
    relay: limits.relays.includes(link.relay),
    services: link.services.every((service) => limits.services.includes(service)),
    "shared folders": Object.values(link.shared).every((capabilities) => within(capabilities, limits.shared)),
  };
  for (const [part, holds] of Object.entries(allowed)) {
    ensure(holds, "exceeds_authority", `the manifest does not allow the request's ${part}`);
  }
  return listed.some(({ retired }) => retired) ? "retired" : "current";
}

function signedBytes(link: Link): Uint8Array {
  return concat(header("app-request"), fromBase64url(requestHash(link)));
}
