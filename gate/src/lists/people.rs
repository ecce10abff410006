//! The people file: who each key and login is. Nothing about a person comes from anywhere else.

use std::{collections::HashMap, sync::Arc};

use keystead_sdk::service::Person;

use super::{
    Fault,
    entries::{self, Claims, Entry, Kind, Placed},
};
use crate::login::Login;

const PERSON: Kind = ("person", &["id", "username", "name", "email", "groups", "keys", "logins"]);

/// Percent-encoded, this still fits the 8 KiB that proxies and apps allow a header.
const MAX_GROUPS_BYTES: usize = 2048;

pub(crate) type People = HashMap<Login, Arc<Person>>;

/// A key or login of two people admits nobody. Two people whom an app could take for one are both left out.
pub(crate) fn parse(bytes: &[u8]) -> (People, Vec<Fault>) {
    let (mut listed, mut faults) = (Vec::new(), Vec::new());
    let (mut owners, mut accounts) = (Claims::new(), Claims::new());
    for entry in entries::read(bytes, &[PERSON]) {
        match entry.and_then(|entry| Ok((person(&entry)?, logins(&entry)?, entry))) {
            Ok((person, logins, entry)) => {
                faults.extend(
                    logins.iter().filter_map(|login| owners.add(&entry, "key or login", login.clone())),
                );
                let claim = |name: (&'static str, String)| {
                    accounts.add(
                        &entry,
                        &format!("person's {}", name.0),
                        (name.clone(), entry.line_of(name.0)),
                    )
                };
                faults.extend(account_names(&person).filter_map(claim));
                listed.push((Arc::new(person), logins));
            }
            Err(fault) => faults.push(fault),
        }
    }
    let mut people = People::new();
    for (person, logins) in listed {
        if account_names(&person).all(|name| accounts.is_sole(&name)) {
            let own = logins.into_iter().filter(|(login, _)| owners.is_sole(login));
            people.extend(own.map(|(login, _)| (login, person.clone())));
        }
    }
    (people, faults)
}

/// What apps find an account by. Many ignore letter case when they do.
fn account_names(person: &Person) -> impl Iterator<Item = (&'static str, String)> {
    let names =
        [("id", Some(&person.id)), ("username", Some(&person.username)), ("email", person.email.as_ref())];
    names.into_iter().filter_map(|(field, value)| Some((field, value?.to_lowercase())))
}

fn person(entry: &Entry) -> Result<Person, Fault> {
    let mut person = Person::new(entry.required("id", entries::id)?);
    person.username = entry.optional("username", entries::id)?.unwrap_or(person.username);
    person.name = entry.optional("name", entries::name)?;
    person.email = entry.optional("email", email)?;
    person.groups = entry.list("groups", entries::group)?;
    if person.groups.join(",").len() > MAX_GROUPS_BYTES {
        return Err(Fault::new(entry.line_of("groups"), "has over 2 KiB of groups"));
    }
    Ok(person)
}

fn logins(entry: &Entry) -> Result<Vec<Placed<Login>>, Fault> {
    let key = |text: &str| text.parse().map(Login::Key).map_err(|_| "a key of 52 characters");
    Ok([entry.placed("keys", key)?, entry.placed("logins", Login::parse_other)?].concat())
}

fn email(text: &str) -> Result<String, &'static str> {
    let is_part =
        |part: &str| !part.is_empty() && !part.contains(|c: char| c.is_whitespace() || "@<>,".contains(c));
    let is_valid =
        text.len() <= 254 && text.split_once('@').is_some_and(|(user, host)| is_part(user) && is_part(host));
    is_valid.then(|| text.to_owned()).ok_or("one address such as name@example.com")
}

#[cfg(test)]
mod tests {
    use keystead_sdk::PublicKey;
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn key(byte: u8) -> PublicKey {
        PublicKey::from_bytes([byte; 32])
    }

    fn who(people: &People, byte: u8) -> Option<&str> {
        people.get(&Login::Key(key(byte))).map(|person| person.id.as_str())
    }

    /// Three people of four lines each.
    fn three() -> Vec<String> {
        let lines = |n| format!("[[person]]\nid = 'p{n}'\ngroups = ['g{n}']\nkeys = ['{}']\n", key(n));
        (1..=3).map(lines).collect::<String>().lines().map(str::to_owned).collect()
    }

    #[test]
    fn a_people_file_reads_the_same_however_it_was_saved() {
        let clean = format!(
            "[[person]]\nid = \"7\"\nname = \"Zoë\"\ngroups = [\"staff\"]\nkeys = [\"{}\"]\nlogins = [\"corp:Ab\"]\n",
            key(1)
        );
        let saved = format!(
            "\u{feff}# us\r\n [[ Person ]] # one\r\nID\u{a0}= 7\rName = ' Zoë '\r\ngroups = 'staff'\r\n\
             keys = [\r\n  'pubky{}', # phone\r\n]\r\nlogins = ['Corp:Ab']",
            key(1).to_string().to_uppercase()
        );
        let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let expected = parse(clean.as_bytes());
        assert_eq!((expected.0.len(), &expected.1), (2, &vec![]));
        assert_eq!([parse(saved.as_bytes()), parse(&utf16)].each_ref(), [&expected; 2]);
    }

    #[test]
    fn a_bad_entry_is_named_by_its_line_and_spoils_no_other() {
        for (slip, cause) in [
            ("name = \"open", "is not TOML"),
            ("emial = 'a@b'", "is none of a person's fields: id,"),
            ("[[provider]]", "is not part of a [[person]] entry"),
            ("email = 'Al <a@b>'", "expected one address"),
            ("email = ''", "expected some text"),
            ("name = \"a\\nb\"", "expected no control character"),
            ("name = ['a', 'b']", "expected one value"),
            ("username = 'a b'", "with no blank"),
            ("logins = ['12345']", "expected PROVIDER:SUBJECT"),
            ("logins = ['solana:0OIl']", "expected a Solana address"),
            ("name = true", "expected text in quotes"),
        ] {
            let mut lines = three();
            lines.insert(8, slip.to_owned());
            let (people, faults) = parse(lines.join("\n").as_bytes());
            assert_eq!([1, 2, 3].map(|n| who(&people, n)), [Some("p1"), None, Some("p3")], "{slip}");
            assert!(faults.len() == 1 && faults[0].line == 9 && faults[0].text.contains(cause), "{faults:?}");
        }
    }

    #[test]
    fn what_two_people_share_is_named_by_both_lines_and_admits_neither() {
        let mut lines = three();
        lines[7] = format!("keys = ['{}', '{}']", key(2), key(1));
        let (people, faults) = parse(lines.join("\n").as_bytes());
        assert_eq!([1, 2, 3].map(|n| who(&people, n)), [None, Some("p2"), Some("p3")]);
        assert_eq!(faults, [Fault::new(8, "has a key or login that line 4 gives to another person")]);

        for (first, second) in [
            ("email = 'a@b'", "email = 'A@B'"),
            ("username = 'x'", "username = 'X'"),
            ("", "username = 'P1'"),
        ] {
            let mut lines = three();
            (lines[2], lines[6]) = (first.to_owned(), second.to_owned());
            let (people, faults) = parse(lines.join("\n").as_bytes());
            assert_eq!([1, 2, 3].map(|n| who(&people, n)), [None, None, Some("p3")], "{second}");
            assert_eq!(faults[0].line, 7);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_slip_in_one_line_gives_a_key_to_another_person(
            line in 0..12usize,
            at in 0..12usize,
            cut in 0..70usize,
            typed in r#"[\[\]#='"\n ]{0,3}"#,
        ) {
            let mut lines = three();
            let length = lines[line].len();
            lines[line].replace_range(at.min(length)..(at + cut).min(length), &typed);
            let (people, _) = parse(lines.join("\n").as_bytes());
            for n in 1..=3 {
                let Some(person) = people.get(&Login::Key(key(n))) else { continue };
                for other in (1..=3).filter(|other| *other != n) {
                    prop_assert_ne!(&person.id, &format!("p{other}"));
                    prop_assert_ne!(&person.groups, &[format!("g{other}")]);
                }
            }
        }
    }
}
