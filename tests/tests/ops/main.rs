//! Running a homeserver: administration, backups, crashes, failing disks and a reverse proxy.

mod admin;
mod backups;
mod crashes;
mod damage;
mod deployment;
mod fixtures;
mod listener;
#[path = "../../../homeserver/src/tests/load.rs"]
mod load;
#[path = "../../../homeserver/src/tests/person.rs"]
mod person;
mod support;
mod sweep;
mod upgrading;
