import { ed25519 } from "@noble/curves/ed25519.js";
import { fromBase64url, fromZbase32, randomBytes, toBase64url, toZbase32 } from "./bytes.js";

/** An Ed25519 key: either one that WebCrypto will not reveal, or a seed in base64url. */
export interface SigningKey {
  readonly publicKey: string;
  readonly secret: CryptoKey | string;
}

export function keyFromSeed(seed: Uint8Array): SigningKey & { secret: string } {
  return { publicKey: toZbase32(ed25519.getPublicKey(seed)), secret: toBase64url(seed) };
}

/** Makes a non-extractable key, unless it must be saved as text or the platform cannot make and store one. */
export async function generateKey(asText: boolean): Promise<SigningKey> {
  if (asText) return keyFromSeed(randomBytes(32));
  try {
    const pair = (await crypto.subtle.generateKey("Ed25519", false, ["sign", "verify"])) as CryptoKeyPair;
    const publicKey = new Uint8Array(await crypto.subtle.exportKey("raw", pair.publicKey));
    // IndexedDB clones what it stores, so a key that cannot be cloned would be lost on reload.
    return { publicKey: toZbase32(publicKey), secret: structuredClone(pair.privateKey) };
  } catch {
    return generateKey(true);
  }
}

export async function sign({ secret }: SigningKey, message: Uint8Array): Promise<Uint8Array> {
  if (typeof secret === "string") return ed25519.sign(message, fromBase64url(secret));
  return new Uint8Array(await crypto.subtle.sign("Ed25519", secret, message.slice()));
}

/** Strict verification, which WebCrypto does not promise. */
export function verify(publicKey: string, message: Uint8Array, signature: Uint8Array): boolean {
  const key = fromZbase32(publicKey);
  // The library's equation is the cofactored one. On points of prime order it agrees with the plain one.
  return (
    ed25519.verify(signature, message, key, { zip215: false }) &&
    [key, signature.subarray(0, 32)]
      .map((bytes) => ed25519.Point.fromBytes(bytes))
      .every((point) => !point.isSmallOrder() && point.isTorsionFree())
  );
}
