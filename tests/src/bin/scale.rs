//! Measures how the cost of a hunt grows when one thing is ten times larger. An argument names the tool to run.

use std::process::Command;

use anyhow::{Result, ensure};
use kcsan_harness::{Outcome, Verdict};
use kcsan_tests::cost::{self, Cost};
use kcsan_tests::{chosen_tool, project_path};

const TWICE: &str =
    "pub fn twice(job: impl Fn() + Sync) { std::thread::scope(|s| { s.spawn(&job); job() }) }";

/// What grows, its larger size, and the tests for a size.
type Dimension = (&'static str, usize, fn(usize) -> String);

const FOR_EXPLORE: [Dimension; 3] = [
    ("threads", 200, threads_at_a_barrier),
    ("steps", 100_000, |size| {
        let count =
            format!("for _ in 0..{size} / 2 {{ total.fetch_add(1, std::sync::atomic::Ordering::SeqCst); }}");
        format!(
            "#[test] fn steps() {{ let total = std::sync::atomic::AtomicU32::new(0); twice(|| {count}) }}"
        )
    }),
    ("tests with threads", 200, |size| {
        let test = |n| {
            format!(
                "#[test] fn locks_{n}() {{ let total = std::sync::Mutex::new(0); twice(|| *total.lock().unwrap() += 1) }}\n"
            )
        };
        (0..size).map(test).collect()
    }),
];

const FOR_TEST: [Dimension; 6] = [
    ("tests in a binary", 10_000, |size| {
        (0..size).map(|n| format!("#[test] fn quiet_{n}() {{}}\n")).collect()
    }),
    ("threads", 1000, threads_at_a_barrier),
    ("atomics", 4_000_000, |size| {
        let flags = format!("(0..{size}).map(|_| AtomicBool::new(false)).collect::<Vec<_>>()");
        format!(
            "#[test] fn flags() {{ use std::sync::atomic::*; let flags = {flags};
             twice(|| flags.iter().for_each(|flag| flag.store(true, Ordering::Relaxed))) }}"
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

fn threads_at_a_barrier(size: usize) -> String {
    let work = "|| { all.wait(); *total.lock().unwrap() += 1 }";
    format!(
        "#[test] fn threads() {{ let (all, total) = (std::sync::Barrier::new({size}), std::sync::Mutex::new(0));
         std::thread::scope(|s| for _ in 0..{size} {{ s.spawn({work}); }}) }}"
    )
}

fn main() -> Result<()> {
    let (tool, directory) =
        (chosen_tool(std::env::args_os().nth(1).map(Into::into))?, project_path("target/scale"));
    fs_err::create_dir_all(directory.join("src"))?;
    fs_err::write(directory.join("Cargo.toml"), "[package]\nname = 'scale'\nedition = '2021'\n[workspace]")?;
    let run = |arguments: &[&str]| cost::run(Command::new(&tool).current_dir(&directory).args(arguments));
    let (test, explore) = (["test", "--fresh"], ["explore", "--runs=100"]);
    println!("| Command | Size | Cost | At a tenth of the size |\n|---|---|---|---|");
    for (command, dimensions) in [(test, &FOR_TEST[..]), (explore, &FOR_EXPLORE)] {
        for &(name, size, tests) in dimensions {
            let measure = |size| {
                fs_err::write(directory.join("src/lib.rs"), format!("{TWICE}\n{}", tests(size)))?;
                ensure!(run(&["test", "--lib", "--no-run"])?.succeeded, "{size} {name} do not build");
                let Cost { seconds, mebibytes } =
                    run(&[command, ["--lib", "--json=result.json"]].concat())?.cost;
                let outcome: Outcome = serde_json::from_slice(&fs_err::read(directory.join("result.json"))?)?;
                ensure!(outcome.verdict() != Verdict::Failure, "a test of {size} {name} has failed");
                Ok(format!(
                    "{seconds:.1} s, {mebibytes} MiB, {} runs, {} races",
                    outcome.checked.runs,
                    outcome.races.len()
                ))
            };
            let tenth = measure(size / 10)?;
            println!("| `{}` | {size} {name} | {} | {tenth} |", command[0], measure(size)?);
        }
    }
    Ok(())
}
