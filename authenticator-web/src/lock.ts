// The device's key at rest: under AES-256-GCM, with a key that only a passkey or a passphrase can give.

import { scryptAsync } from "@noble/hashes/scrypt.js";
import type { Key } from "keystead/signer";

type Bytes = Uint8Array<ArrayBuffer>;

/** OWASP's first choice for scrypt, which takes 128 MiB. A change needs a new version of the saved record. */
const COST = { N: 2 ** 17, r: 8, p: 1, dkLen: 32 };
const PURPOSE = "keystead/locked-device-key/v1";

export interface LockedKey {
  publicKey: string;
  /** The id of the passkey. Without one, a passphrase opens it. */
  passkey: Bytes | undefined;
  salt: Bytes;
  nonce: Bytes;
  ciphertext: Bytes;
}

/** Makes a passkey called `label`. Resolves to nothing if it turns out unable to give a secret. */
export async function lockWithPasskey(key: Key, label: string, signal: AbortSignal): Promise<LockedKey | undefined> {
  const salt = random(32);
  const publicKey: PublicKeyCredentialCreationOptions = {
    rp: { name: "Keystead" },
    // A random id, or this would replace the synced passkey that another browser of the same account depends on.
    user: { id: random(16), name: label, displayName: label },
    challenge: random(32),
    pubKeyCredParams: [-8, -7, -257].map((alg) => ({ type: "public-key", alg })),
    authenticatorSelection: { residentKey: "preferred", userVerification: "required" },
    extensions: { prf: { eval: { first: salt } } },
  };
  const credential = await ceremony(navigator.credentials.create({ publicKey, signal }));
  const { prf } = credential.getClientExtensionResults();
  const passkey = new Uint8Array(credential.rawId);
  // Security keys give their secret only when they are used, not when a passkey is made.
  const secret = prf?.results?.first ?? (prf?.enabled ? await passkeySecret(passkey, salt, signal) : undefined);
  return secret && lock(key, secret, salt, passkey);
}

export async function lockWithPassphrase(key: Key, passphrase: string): Promise<LockedKey> {
  const salt = random(32);
  return lock(key, await stretch(passphrase, salt), salt, undefined);
}

export async function openWithPasskey(locked: LockedKey, passkey: Bytes, signal: AbortSignal): Promise<Key> {
  const refusal = "the passkey did not open the key. Use the one that was made in this browser, or restore in Settings";
  return open(locked, await passkeySecret(passkey, locked.salt, signal), refusal);
}

export async function openWithPassphrase(locked: LockedKey, passphrase: string): Promise<Key> {
  return open(locked, await stretch(passphrase, locked.salt), "that is not this browser's passphrase");
}

/** The output of the passkey's PRF. Nobody checks its signature: the secret is the proof. */
async function passkeySecret(id: Bytes, salt: Bytes, signal: AbortSignal): Promise<BufferSource | undefined> {
  const publicKey: PublicKeyCredentialRequestOptions = {
    challenge: random(32),
    allowCredentials: [{ type: "public-key", id }],
    userVerification: "required",
    extensions: { prf: { eval: { first: salt } } },
  };
  const credential = await ceremony(navigator.credentials.get({ publicKey, signal }));
  return credential.getClientExtensionResults().prf?.results?.first;
}

async function ceremony(asking: Promise<Credential | null>): Promise<PublicKeyCredential> {
  try {
    return (await asking) as PublicKeyCredential;
  } catch (cause) {
    if (cause instanceof DOMException && cause.name === "AbortError") throw cause;
    // Browsers do not tell a page which it was.
    throw new Error("the passkey was cancelled, refused or not found, so nothing was done", { cause });
  }
}

function stretch(passphrase: string, salt: Bytes): Promise<Bytes> {
  return scryptAsync(passphrase.normalize("NFC"), salt, COST);
}

async function lock(key: Key, secret: BufferSource, salt: Bytes, passkey: Bytes | undefined): Promise<LockedKey> {
  const locked = { publicKey: key.publicKey, passkey, salt, nonce: random(12) };
  const sealed = await crypto.subtle.encrypt(cipher(locked), await wrappingKey(secret, salt), utf8(key.secret));
  return { ...locked, ciphertext: new Uint8Array(sealed) };
}

async function open(locked: LockedKey, secret: BufferSource | undefined, refusal: string): Promise<Key> {
  const key = secret && (await wrappingKey(secret, locked.salt));
  const opened = key && (await crypto.subtle.decrypt(cipher(locked), key, locked.ciphertext).catch(() => undefined));
  if (!opened) throw new Error(refusal);
  return { publicKey: locked.publicKey, secret: new TextDecoder().decode(opened) };
}

async function wrappingKey(secret: BufferSource, salt: Bytes): Promise<CryptoKey> {
  const material = await crypto.subtle.importKey("raw", secret, "HKDF", false, ["deriveKey"]);
  const derivation = { name: "HKDF", hash: "SHA-256", salt, info: utf8(PURPOSE) };
  return crypto.subtle.deriveKey(derivation, material, { name: "AES-GCM", length: 256 }, false, ["encrypt", "decrypt"]);
}

function cipher({ nonce, publicKey }: Pick<LockedKey, "nonce" | "publicKey">): AesGcmParams {
  return { name: "AES-GCM", iv: nonce, additionalData: utf8(publicKey) };
}

function random(length: number): Bytes {
  return crypto.getRandomValues(new Uint8Array(length));
}

function utf8(text: string): Bytes {
  return new TextEncoder().encode(text);
}
