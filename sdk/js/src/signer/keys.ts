// Recovery phrases are 12 English BIP-39 words, and give the same key as in `keystead` and Pubky Ring.

import { generateMnemonic, mnemonicToSeedWebcrypto, validateMnemonic } from "@scure/bip39";
import { wordlist } from "@scure/bip39/wordlists/english.js";
import { ensure } from "../errors.js";
import { randomBytes } from "../protocol/bytes.js";
import { keyFromSeed } from "../protocol/keys.js";

const WORDS = 12;

/** An Ed25519 key. */
export interface Key {
  readonly publicKey: string;
  /** The seed, in base64url. */
  readonly secret: string;
}

/** A key for a device. */
export function randomKey(): Key {
  return keyFromSeed(randomBytes(32));
}

export function generatePhrase(): string {
  return generateMnemonic(wordlist, 128);
}

/** The root key of a phrase as people write it down: in any case, numbered, or with commas. No error quotes a word. */
export async function keyFromPhrase(written: string): Promise<Key> {
  const words =
    written
      .normalize("NFKC")
      .toLowerCase()
      .match(/\p{Alphabetic}+/gu) ?? [];
  ensure(words.length === WORDS, "malformed", `a recovery phrase has ${WORDS} words, and this one has ${words.length}`);
  const unknown = words.findIndex((word) => !wordlist.includes(word));
  ensure(
    unknown < 0,
    "malformed",
    `word ${unknown + 1} of the recovery phrase is not in the word list; check its spelling`,
  );
  const phrase = words.join(" ");
  ensure(
    validateMnemonic(phrase, wordlist),
    "malformed",
    "the recovery phrase fails its checksum: a word is wrong or out of order",
  );
  const seed = await mnemonicToSeedWebcrypto(phrase);
  const key = keyFromSeed(seed.subarray(0, 32));
  seed.fill(0);
  return key;
}
