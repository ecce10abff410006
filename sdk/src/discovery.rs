//! Finding a user's homeserver from their key alone, through pkarr's signed DNS records.

pub(crate) mod records;
pub(crate) mod route;

use std::{
    str::FromStr,
    time::{SystemTime, UNIX_EPOCH},
};

use keystead_protocol::{Homeserver, PublicKey, ServerUrl, Signer, text};
use pkarr::{
    SignedPacket,
    dns::{
        CLASS, Name, Packet, ResourceRecord,
        rdata::{RData, SVCB},
    },
};
use url::Url;

use self::{
    records::{Needed, Records},
    route::{Route, Routes},
};
use crate::{Error, ErrorKind, Result, guard::Reach, pools::Way};

const USER_RECORD: &str = "_pubky";
const RECORD_TTL: u32 = 3600;

/// Where records are looked up and published. As text: `off`, `public`, or relay URLs joined by commas.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Discovery {
    /// Nowhere.
    #[default]
    Off,
    /// The Mainline DHT and pkarr's public relays, which then learn whose keys are looked up.
    Public,
    /// These pkarr relays, and nothing else.
    Relays(Vec<ServerUrl>),
}

impl FromStr for Discovery {
    type Err = Error;

    fn from_str(setting: &str) -> Result<Self> {
        match text::trim(setting).to_ascii_lowercase().as_str() {
            "" | "off" => Ok(Self::Off),
            "public" => Ok(Self::Public),
            _ => (setting.split(',').filter(|url| !text::trim(url).is_empty()).map(str::parse))
                .collect::<Result<_, _>>()
                .map(Self::Relays)
                .map_err(|fault| {
                    Error::invalid_input(format!("discovery is off, public or relay URLs; {fault}"))
                }),
        }
    }
}

/// The keys' records, and the routes that they have led to.
pub(crate) struct Resolver {
    records: Records,
    /// How far the addresses in records may lead.
    pub(crate) reach: Reach,
    routes: Routes,
}

impl Resolver {
    pub(crate) fn new(discovery: &Discovery) -> Result<Option<Self>> {
        let relays = match discovery {
            Discovery::Off => return Ok(None),
            Discovery::Public => {
                pkarr::DEFAULT_RELAYS.into_iter().map(str::parse).collect::<Result<_, _>>()?
            }
            Discovery::Relays(relays) => relays.clone(),
        };
        let reach = relays.iter().map(Reach::beside).min();
        let reach = reach.ok_or_else(|| Error::invalid_input("discovery needs at least one relay"))?;
        let records = Records::new(&relays, *discovery == Discovery::Public)?;
        Ok(Some(Self { records, reach, routes: Routes::default() }))
    }

    /// The homeserver that `user` has published.
    pub(crate) async fn homeserver(&self, user: PublicKey, needed: Needed) -> Result<Homeserver> {
        let packet = self.records.newest(user, needed).await?;
        let target = (packet.as_ref().and_then(homeserver_name))
            .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("{user} has published no homeserver")))?;
        let key: PublicKey = target.parse().map_err(|_| {
            Error::new(ErrorKind::Unsupported, format!("the homeserver of {user} is not published as a key"))
        })?;
        Ok(Homeserver { key, url: format!("https://{key}").parse()? })
    }

    /// Publishes that `homeserver` hosts `user`, keeping the user's other records.
    pub(crate) async fn publish_homeserver(
        &self,
        user: &dyn Signer,
        homeserver: PublicKey,
        now: SystemTime,
    ) -> Result<()> {
        // A failed lookup stops us here: publishing blind would erase whatever it did not find.
        let packet = match self.records.newest(user.public_key(), Needed::EveryRelay).await? {
            // Under a new time it could overrule a move that these relays have not heard of.
            Some(same) if homeserver_name(&same) == Some(homeserver.to_string()) => same,
            previous => {
                let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
                user_packet(user, homeserver, previous.as_ref(), now)?
            }
        };
        self.records.publish(user.public_key(), packet).await
    }

    /// The way to the homeserver `key`. If that is by a domain, `url` is pointed there.
    pub(crate) async fn route(&self, key: PublicKey, reach: Reach, url: &mut Url) -> Result<Way> {
        let Route { way, origin } = self.routes.find(&self.records, key, reach).await?;
        if let Some(mut origin) = origin {
            origin.set_path(url.path());
            origin.set_query(url.query());
            *url = origin;
        }
        Ok(way)
    }
}

/// The key that is the host of `url`, as in `https://<52 characters>`.
pub(crate) fn key_host(url: &Url) -> Option<PublicKey> {
    url.domain()
        .filter(|name| name.len() == 52 && url.scheme() == "https" && url.port().is_none())?
        .parse()
        .ok()
}

fn homeserver_name(packet: &SignedPacket) -> Option<String> {
    let bindings = packet.resource_records(USER_RECORD).filter_map(binding);
    Some(bindings.min_by_key(|binding| binding.priority)?.target.to_string())
}

fn binding<'a>(record: &'a ResourceRecord<'a>) -> Option<&'a SVCB<'a>> {
    match &record.rdata {
        RData::HTTPS(https) => Some(&https.0),
        RData::SVCB(binding) => Some(binding),
        _ => None,
    }
}

/// Signs the packet here because pkarr signs only with a key in memory, and `user` may be an agent.
fn user_packet(
    user: &dyn Signer,
    homeserver: PublicKey,
    previous: Option<&SignedPacket>,
    now_micros: u64,
) -> Result<SignedPacket> {
    let unfit = |fault: &dyn std::fmt::Display| {
        Error::invalid_input(format!("the records cannot be published: {fault}"))
    };
    let (name, target) = (format!("{USER_RECORD}.{}", user.public_key()), homeserver.to_string());
    let mut packet = Packet::new_reply(0);
    let others = previous.into_iter().flat_map(SignedPacket::all_resource_records);
    packet.answers.extend(
        others.filter(|record| record.name.to_string() != name || binding(record).is_none()).cloned(),
    );
    let pointer = RData::HTTPS(SVCB::new(0, Name::new_unchecked(&target)).into());
    packet.answers.push(ResourceRecord::new(Name::new_unchecked(&name), CLASS::IN, RECORD_TTL, pointer));
    let dns = packet.build_bytes_vec_compressed().map_err(|fault| unfit(&fault))?;

    let time = now_micros.max(previous.map_or(0, |previous| previous.timestamp().as_u64().saturating_add(1)));
    // BEP 44's form of a mutable item.
    let signature = user.sign(&[format!("3:seqi{time}e1:v{}:", dns.len()).as_bytes(), &dns].concat())?;
    let payload = [&signature.as_bytes()[..], &time.to_be_bytes(), &dns].concat();
    let key = pkarr::PublicKey::try_from(user.public_key().as_bytes()).map_err(|fault| unfit(&fault))?;
    SignedPacket::from_relay_payload(&key, &payload.into()).map_err(|fault| unfit(&fault))
}

#[cfg(test)]
mod tests {
    use keystead_protocol::SecretKey;

    use super::*;

    #[test]
    fn the_setting_reads_as_typed_and_a_typo_never_means_public() {
        assert_eq!(" Public\n".parse::<Discovery>().unwrap(), Discovery::Public);
        assert_eq!("".parse::<Discovery>().unwrap(), Discovery::Off);
        let relays = ["http://127.0.0.1:1", "https://a.example/Pkarr"].map(|url| url.parse().unwrap());
        let setting = "http://127.0.0.1:1/, https://a.example/Pkarr,";
        assert_eq!(setting.parse::<Discovery>().unwrap(), Discovery::Relays(relays.into()));
        for typo in ["on", "pubic", "public,http://127.0.0.1:1"] {
            assert_eq!(typo.parse::<Discovery>().unwrap_err().kind(), ErrorKind::InvalidInput);
        }
    }

    #[test]
    fn publishing_replaces_the_homeserver_and_keeps_other_records() {
        let user = SecretKey::generate();
        let [old, new] = [(); 2].map(|()| SecretKey::generate().public_key());
        let (old_name, name) = (old.to_string(), |text| Name::new(text).unwrap());
        let previous = SignedPacket::builder()
            .txt(name("_note"), "kept".try_into().unwrap(), 60)
            .https(name("_pubky"), SVCB::new(0, Name::new(&old_name).unwrap()), 60)
            .sign(&pkarr::Keypair::from_secret_key(user.seed().expose()))
            .unwrap();
        let packet = user_packet(&user, new, Some(&previous), 1).unwrap();
        assert!(packet.more_recent_than(&previous), "a slow clock must not lose to the old record");
        assert_eq!(packet.resource_records("_note").count(), 1);
        let targets =
            packet.resource_records("_pubky").map(|record| binding(record).unwrap().target.to_string());
        assert_eq!(targets.collect::<Vec<_>>(), [new.to_string()]);
    }
}
