//! A data folder of format 1 is upgraded whole, wherever that is killed.

use std::{fs, process::Command};

use keystead_tests::{Process, binary, fixture, on_postgres, system_tool};

use crate::support::{HOMESERVER, copy_folder, run_json};

#[tokio::test]
async fn an_upgrade_that_is_killed_before_any_change_to_the_disk_loses_nothing() {
    let Some(strace) = system_tool("strace").filter(|_| !on_postgres()) else { return };
    let original = fixture("format-1/data");
    let rows = run_json(copy_folder(&original).path(), &["check"]).await["rows"].as_u64().unwrap();
    let mut outcomes = Vec::new();
    for calls in ["write", "fsync", "/^rename", "pwrite64", "fdatasync"] {
        // strace kills it as one of its threads enters that call for the `count`th time.
        for count in 1.. {
            let folder = copy_folder(&original);
            let marker = || fs::read_to_string(folder.path().join("FORMAT")).unwrap();
            let mut command = Command::new(&strace);
            command.env_clear().args(["-f", "-e", &format!("trace={calls}")]);
            command.args(["-e", &format!("inject={calls}:signal=KILL:when={count}")]).arg(binary(HOMESERVER));
            command.args(["invite", "create", "--data-dir"]).arg(folder.path());
            let ended = Process::spawn(&mut command).finished().await;
            assert!(ended.status.success() || ended.stderr.contains("killed by SIGKILL"), "{}", ended.stderr);

            let left = marker();
            let added = run_json(folder.path(), &["check"]).await["rows"].as_u64().unwrap() - rows;
            assert_eq!(marker(), "keystead-data 2\n");
            outcomes.push(format!("{} +{added}", left.trim()));
            if ended.status.success() {
                break;
            }
        }
    }
    outcomes.sort();
    outcomes.dedup();
    // The first release goes by the marker, so no new row may come before that changes.
    assert_eq!(outcomes, ["keystead-data 1 +0", "keystead-data 2 +0", "keystead-data 2 +1"]);
}
