//! Running a homeserver: administration, backups, crashes, failing disks and a reverse proxy.

mod admin;
mod backups;
mod crashes;
mod damage;
mod deployment;
mod fixtures;
mod guidance;
mod https;
mod limits;
mod listener;
mod support;
mod sweep;
mod upgrading;

use keystead_test_support::{load, person};
