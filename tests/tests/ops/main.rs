//! Running a homeserver: administration, backups, crashes, failing disks and a reverse proxy.

mod admin;
mod backups;
mod crashes;
mod damage;
mod deployment;
mod fixtures;
mod listener;
#[path = "../../../homeserver/src/store/tests/load.rs"]
mod load;
#[path = "../../../homeserver/src/store/tests/person.rs"]
mod person;
mod support;
mod sweep;
