//! Measures how the cost of a hunt grows when one thing is ten times larger.

use std::process::Command;

use anyhow::{Result, ensure};
use kcsan_harness::{Outcome, Verdict};
use kcsan_tests::{project_path, release_tool, timed};

const TWICE: &str =
    "pub fn twice(job: impl Fn() + Sync) { std::thread::scope(|s| { s.spawn(&job); job() }) }";

/// What grows, its larger size, and the tests for a size.
type Dimension = (&'static str, usize, fn(usize) -> String);

const DIMENSIONS: [Dimension; 5] = [
    ("tests in a binary", 10_000, |size| {
        (0..size).map(|n| format!("#[test] fn quiet_{n}() {{}}\n")).collect()
    }),
    ("threads", 1000, |size| {
        let work = "|| { all.wait(); *total.lock().unwrap() += 1 }";
        format!(
            "#[test] fn threads() {{ let (all, total) = (std::sync::Barrier::new({size}), std::sync::Mutex::new(0));
             std::thread::scope(|s| for _ in 0..{size} {{ s.spawn({work}); }}) }}"
        )
    }),
    ("MiB of heap", 4096, |size| {
        let fill = "std::hint::black_box(vec![1u8; 1 << 20])";
        format!("#[test] fn heap() {{ twice(|| drop((0..{size} / 2).map(|_| {fill}).collect::<Vec<_>>())) }}")
    }),
    ("distinct races", 1000, |size| {
        let test =
            |n| format!("#[test] fn racy_{n}() {{ static mut X: u8 = 0; twice(|| unsafe {{ X = 1 }}) }}\n");
        (0..size).map(test).collect()
    }),
    ("MiB printed", 1024, |size| {
        format!(
            "#[test] fn prints() {{ let line = \"x\".repeat(1023); (0..{size} << 10).for_each(|_| println!(\"{{line}}\")) }}"
        )
    }),
];

fn main() -> Result<()> {
    let (tool, directory) = (release_tool()?, project_path("target/scale"));
    fs_err::create_dir_all(directory.join("src"))?;
    fs_err::write(directory.join("Cargo.toml"), "[package]\nname = 'scale'\nedition = '2021'\n[workspace]")?;
    let test = |arguments: &[&str]| {
        timed(Command::new(&tool).current_dir(&directory).args(["test", "--lib", "--fresh"]).args(arguments))
    };
    println!("| Size | Time | At a tenth of the size | Races |\n|---|---|---|---|");
    for (name, size, tests) in DIMENSIONS {
        let measure = |size| {
            fs_err::write(directory.join("src/lib.rs"), format!("{TWICE}\n{}", tests(size)))?;
            test(&["--no-run"])?;
            let (output, seconds) = test(&["--json=result.json"])?;
            let outcome: Outcome = serde_json::from_slice(&fs_err::read(directory.join("result.json"))?)?;
            ensure!(outcome.verdict() != Verdict::Failure, "{}", String::from_utf8_lossy(&output.stderr));
            Ok((seconds, outcome.races.len()))
        };
        let ((tenth, _), (seconds, races)) = (measure(size / 10)?, measure(size)?);
        println!("| {size} {name} | {seconds:.1} s | {tenth:.1} s | {races} |");
    }
    Ok(())
}
