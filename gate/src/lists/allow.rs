//! The allow-list: a key on each line. Each is a person whose id is that key.

use std::sync::Arc;

use keystead_sdk::{PublicKey, protocol::text, service::Person};

use super::{Fault, people::People};
use crate::login::Login;

pub(crate) fn parse(bytes: &[u8]) -> (People, Vec<Fault>) {
    let (mut people, mut faults) = (People::new(), Vec::new());
    for (line, number) in keystead_edge::config::decode(bytes).lines().zip(1..) {
        let entry = text::trim(line.split('#').next().unwrap_or_default());
        let mut words = entry.split_whitespace().map(str::parse::<PublicKey>);
        match words.next() {
            None => {}
            Some(Ok(key)) if words.all(|word| word.is_err()) => {
                people.insert(Login::Key(key), Arc::new(Person::new(key.to_string())));
            }
            Some(_) => faults.push(Fault::new(number, "is not one key, with or without a name after it")),
        }
    }
    (people, faults)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn read(bytes: &[u8]) -> (HashSet<PublicKey>, Vec<usize>) {
        let (people, faults) = parse(bytes);
        (people.keys().filter_map(Login::key).collect(), faults.iter().map(|fault| fault.line).collect())
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let [a, b, c, d] = [1, 2, 3, 4].map(|byte| PublicKey::from_bytes([byte; 32]));
        let upper = b.to_string().to_uppercase();
        let file = format!("\u{feff}{a}\r\n\r\n  # {d}\r\n\t{upper}  Bob B. # left?\rpubky{c}#x\n# caf");
        let utf16: Vec<u8> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(read(&utf16), ([a, b, c].into(), vec![]));
        let file = [file.as_bytes(), b"\xe9"].concat();
        assert_eq!(read(&file), ([a, b, c].into(), vec![]));
    }

    #[test]
    fn a_bad_line_admits_nobody_and_spoils_no_other() {
        let [a, b, c] = [1, 2, 3].map(|byte| PublicKey::from_bytes([byte; 32]));
        let file = format!("*\r\nnot {a}\r\n{a} {b}\r\n{a}x\r\n{c}\r\n");
        assert_eq!(read(file.as_bytes()), ([c].into(), vec![1, 2, 3, 4]));
    }
}
