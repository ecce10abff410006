//! Recovery phrases: 12 English BIP-39 words, which give the same key as in Pubky Ring.

use anyhow::{Result, anyhow, ensure};
use bip39::{Language, Mnemonic};
use keystead_sdk::protocol::{Secret, SecretKey, random};
use zeroize::Zeroizing;

const WORDS: usize = 12;

/// A fresh phrase and its key.
pub(crate) fn generate() -> (Zeroizing<String>, SecretKey) {
    let entropy = Zeroizing::new(random::<16>());
    let mnemonic = Mnemonic::from_entropy(&*entropy).expect("128 bits make 12 words");
    (Zeroizing::new(mnemonic.to_string()), key_of(&mnemonic))
}

/// The key of a phrase as people write it down: in any case, numbered, or with commas.
/// Errors never quote a word.
pub(crate) fn restore(written: &str) -> Result<SecretKey> {
    let lower = Zeroizing::new(written.to_lowercase());
    let words: Vec<&str> = words(&lower).collect();
    ensure!(words.len() == WORDS, "a recovery phrase has {WORDS} words, and this one has {}", words.len());
    match Mnemonic::parse_in_normalized(Language::English, &Zeroizing::new(words.join(" "))) {
        Ok(mnemonic) => Ok(key_of(&mnemonic)),
        Err(bip39::Error::UnknownWord(index)) => Err(anyhow!(
            "word {} of the recovery phrase is not in the word list; check its spelling",
            index + 1
        )),
        Err(_) => Err(anyhow!("the recovery phrase fails its checksum: a word is wrong or out of order")),
    }
}

/// How many words `written` lacks.
pub(crate) fn missing_words(written: &str) -> usize {
    WORDS.saturating_sub(words(written).count())
}

fn words(written: &str) -> impl Iterator<Item = &str> {
    written.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty())
}

fn key_of(mnemonic: &Mnemonic) -> SecretKey {
    let seed = Zeroizing::new(mnemonic.to_seed_normalized(""));
    SecretKey::from_seed(&Secret::from_bytes(std::array::from_fn(|i| seed[i])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pubky_ring_phrase_gives_its_key_however_it_is_written() {
        let numbered: String = (1..=11).map(|n| format!("{n}. Abandon\r\n")).collect();
        for start in ["abandon ".repeat(11), "ABANDON,\u{a0}".repeat(11), numbered] {
            let key = restore(&format!("{start}about")).unwrap().public_key();
            assert_eq!(key.to_string(), "aihfhgdfshrj8nz9ofo7khayc1mgcqa4wrrdjahs5tmgo4pna3iy");
        }
    }

    #[test]
    fn mistakes_are_named_without_quoting_a_word() {
        for (last, fault) in [("", "has 11"), ("abuot", "word 12"), ("zoo", "checksum")] {
            let error = restore(&format!("{}{last}", "abandon ".repeat(11))).unwrap_err().to_string();
            assert!(
                error.contains(fault) && !error.contains("abandon") && !error.contains("abuot"),
                "{error}"
            );
        }
    }
}
