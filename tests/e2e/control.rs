//! `cargo kcsan ctl` on a running server.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::{Project, RACY, Run, until};

const SERVER: &str = r#"fn main() {
    std::thread::spawn(|| loop { demo::race() });
    assert!(kcsan::control("udelay_task=200").is_ok() && kcsan::control("sideways").is_err());
    println!("ready");
    _ = std::io::stdin().read_line(&mut String::new());
}"#;

#[test]
fn detection_can_be_switched_on_and_filtered_later() {
    let project = Project::new("[dependencies]\nkcsan.path = $KCSAN", RACY);
    project.write("src/main.rs", SERVER);
    let binary = project.build("--set KCSAN_EARLY_ENABLE=n", "demo");
    for (filter, code) in [("!absent", 66), ("!second", 0)] {
        let mut command = Command::new(&binary);
        let mut server =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(server.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        let ctl = |commands: &str| Run::of(&mut project.command(&format!("ctl {} {commands}", server.id())));
        ctl("").saying("enabled: 0").saying("setup_watchpoints: 0").saying("udelay_task: 200");
        ctl("sideways").exiting(2).saying("unknown command");
        ctl(&format!("{filter} skip_watch=3 on")).exiting(0);
        until(|| {
            if ctl("").saying(&filter[1..]).text.contains("data_races: 0") {
                Err("a race".into())
            } else {
                Ok(())
            }
        });
        drop(server.stdin.take());
        Run::from(server.wait_with_output().unwrap()).exiting(code);
    }
    Run::of(&mut project.command(&format!("ctl {}", std::process::id()))).exiting(2).saying("not built by");
}
