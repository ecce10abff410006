//! The commands of the README's walk and of the getting-started page, typed at a terminal.

use std::{fs, path::Path, process::Command};

use keystead_tests::{Process, binary, command};

use crate::support::Terminal;

/// Runs each line of the page's `sh` blocks, but for those that build. Gives all that was shown.
fn follow(page: &str) -> String {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(page)).unwrap();
    let blocks = page.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    let lines = blocks.flat_map(str::lines).map(|line| line.split(" #").next().unwrap().trim());
    let (home, mut shown) = (tempfile::tempdir().unwrap(), String::new());
    let (mut running, mut url, mut code, mut link) =
        (Vec::new(), String::new(), String::new(), String::new());
    for line in lines.filter(|line| {
        !line.is_empty() && !["#", "cargo ", "export PATH"].iter().any(|it| line.starts_with(it))
    }) {
        let line = line.replace("http://127.0.0.1:6286", &url).replace("CODE", &code);
        match line.split(' ').collect::<Vec<&str>>()[..] {
            ["keystead-homeserver"] => {
                let server =
                    Process::spawn(command(&line).env("KEYSTEAD_LISTEN", "127.0.0.1:0").current_dir(&home));
                url = server.line_with("listening on ").replace("listening on ", "");
                code = server.line_with("--invite").rsplit(' ').next().unwrap().to_owned();
                running.push(server);
            }
            ["notes", ref arguments @ ..] => {
                running.push(Process::spawn(command("notes").args(arguments)));
                link = format!("{}\n", running.last().unwrap().line_with("keystead://"));
            }
            _ => {
                let answers = [
                    ("assphrase", "sesame\n"),
                    ("Repeat it", "sesame\n"),
                    ("the link:", &link),
                    ("[y/N]", "y\n"),
                ];
                let (succeeded, screen) = Terminal::run(&shell(&line, home.path())).converse(&answers);
                assert!(succeeded, "{line}\n{screen}");
                if line.starts_with("keystead approve") {
                    running.pop().unwrap().wait().ok();
                }
                shown += &screen;
            }
        }
    }
    shown
}

fn shell(line: &str, home: &Path) -> Command {
    let path =
        format!("{}:{}", binary("keystead").parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("env");
    shell
        .args(["-i", &format!("PATH={path}"), &format!("HOME={}", home.display()), "sh", "-ec", line])
        .current_dir(home);
    shell
}

#[test]
fn the_readmes_walk_and_the_first_steps_work_and_need_the_passphrase_once_after_init() {
    for page in ["README.md", "docs/getting-started.md"] {
        let shown = follow(page);
        assert!(shown.contains("Hello from Keystead!") && shown.contains("notes.example"), "{shown}");
        assert_eq!(shown.matches("Passphrase of the key").count(), 1, "{shown}");
    }
}
