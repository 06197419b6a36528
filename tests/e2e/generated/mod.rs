//! Hooks see the accesses of the source and no others, and every atomic has a hook.
//!
//! Seeded random programs without races are built as Rust and as C, at each optimisation level.

mod case;
mod interpreter;
mod program;
mod render;

use std::path::Path;

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind};
use kcsan_harness::{Outcome, Status};
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::case::Case;
use self::render::Language;
use crate::support::{Project, Run};

const RUST_LEVELS: [&str; 6] = ["0", "1", "2", "3", "'s'", "'z'"];
const C_LEVELS: [&str; 6] = ["0", "1", "2", "3", "s", "fast"];

#[test]
fn a_quick_round_is_quiet() {
    check(1, 20, &["gcc", "clang-19"], &["fat"]);
}

/// `SEED` chooses the programs. `COMPILERS` and `LTO` list the C compilers and LTO modes, with spaces between.
#[test]
#[ignore = "takes minutes"]
fn a_long_round_is_quiet() {
    let seed = std::env::var("SEED").map_or(2, |seed| seed.parse().unwrap());
    let compilers = std::env::var("COMPILERS").unwrap_or("gcc clang-19".into());
    let modes = std::env::var("LTO").unwrap_or("off thin fat".into());
    check(
        seed,
        100,
        &Vec::from_iter(compilers.split_whitespace()),
        &Vec::from_iter(modes.split_whitespace()),
    );
}

fn check(seed: u64, count: usize, compilers: &[&str], lto_modes: &[&str]) {
    let mut random = StdRng::seed_from_u64(seed);
    let cases: Vec<Case> = (0..count).map(|index| Case::generate(&mut random, index == 0)).collect();
    for (index, lto) in lto_modes.iter().enumerate() {
        // Rust's LTO does not reach C, so one build of that is enough.
        let compilers = if index == 0 { compilers } else { &[] };
        let (project, modules) = package(&cases, compilers, lto);
        // Each module gets its own process, in which the detector has room for all its threads.
        let runs: Vec<Run> = modules.iter().map(|module| run_quietly(&project, module)).collect();
        let found: Vec<&String> =
            modules.iter().zip(&runs).filter(|(_, run)| run.code == Some(66)).map(|pair| pair.0).collect();
        println!(
            "{lto}: {count} programs in each of {} builds; the racy one was found in {}",
            modules.len(),
            found.len()
        );
        for language in ["rust"].iter().chain(compilers).map(|name| identifier(name)) {
            assert!(found.iter().any(|module| module.starts_with(&language)), "no race in {language}");
        }
        let executable =
            runs[0].text.split_once("src/lib.rs (").and_then(|(_, rest)| rest.split_once(')')).unwrap().0;
        assert_eq!(functions_with_atomics(&project.directory.join(executable)), [""; 0]);
    }
}

/// Keeps a copy of the package if a test fails, or if one that has no race is reported.
fn run_quietly(project: &Project, module: &str) -> Run {
    let run = project.hunt(&format!("test --release --lib --preset weak-memory --runs 1 {module}::"));
    let Outcome { tests, races, .. } = &run.outcome;
    let has_passed = !tests.is_empty() && tests.iter().all(|test| test.status == Status::Passed);
    if !has_passed || races.iter().flat_map(|race| &race.tests).any(|test| !test.contains("racy")) {
        let kept = tempfile::tempdir().unwrap().keep();
        kcsan_tests::copy_sources(&project.directory, &kept).unwrap();
        panic!("{}\nthe package is kept in {}", run.text, kept.display());
    }
    run
}

fn identifier(name: &str) -> String {
    name.replace(|letter: char| !letter.is_alphanumeric(), "_")
}

/// Writes a package with a crate for each of Rust's levels, and an object for each C compiler and level.
/// Also returns their modules of tests.
fn package(cases: &[Case], compilers: &[&str], lto: &str) -> (Project, Vec<String>) {
    let project = Project::new("", "");
    let mut manifest =
        format!("[profile.release]\nlto = '{lto}'\n[profile.release.package.demo]\nopt-level = 1\n");
    let mut library = include_str!("driver.rs.in").to_owned();
    let mut modules = Vec::new();
    let mut add_tests = |name: &str, declaration: &str| {
        modules.push(name.to_owned());
        library += &format!("mod {name} {{ {declaration}\n");
        for (index, Case { inputs, result, is_racy, .. }) in cases.iter().enumerate() {
            let test = format!("{}_{index}", if *is_racy { "racy" } else { "clean" });
            library += &format!(
                "#[test] fn {test}() {{ crate::run((&raw const TABLE).cast(), {index}, {inputs:?}, {result}) }}\n"
            );
        }
        library += "}\n";
    };
    project.write("cases.rs", &render::source(Language::Rust, cases));
    for level in RUST_LEVELS {
        let name = format!("rust_{}", level.trim_matches('\''));
        let package = format!("[package]\nname = '{name}'\nedition = '2021'\n[lib]\npath = '../cases.rs'");
        project.write(&format!("{name}/Cargo.toml"), &package);
        manifest += &format!(
            "[dependencies.{name}]\npath = '{name}'\n[profile.release.package.{name}]\nopt-level = {level}\n"
        );
        add_tests(&name, &format!("use ::{name}::TABLE;"));
    }
    project.write("cases.c", &render::source(Language::C, cases));
    let mut script = String::from("fn main() { let out = std::env::var(\"OUT_DIR\").unwrap();\n");
    for (compiler, level) in compilers.iter().flat_map(|compiler| C_LEVELS.map(|level| (compiler, level))) {
        let name = format!("{}_{level}", identifier(compiler));
        script += &format!(
            r#"let object = format!("{{out}}/{name}.o");
            let arguments = ["-O{level}", "-w", "-DTABLE={name}", "-fPIC", "-c", "cases.c", "-o", &object];
            assert!(std::process::Command::new({compiler:?}).args(arguments).status().unwrap().success());
            println!("cargo:rustc-link-arg={{object}}");"#
        );
        add_tests(&name, &format!("extern \"C\" {{ #[link_name = {name:?}] static TABLE: u8; }}"));
    }
    project.write("build.rs", &(script + "}"));
    project.write("src/lib.rs", &library);
    project.write_manifest(&manifest);
    (project, modules)
}

/// The functions that carry our marker, and still hold an atomic instruction.
fn functions_with_atomics(executable: &Path) -> Vec<String> {
    let bytes = std::fs::read(executable).unwrap();
    let file = object::File::parse(&*bytes).unwrap();
    let text = file.section_by_name(".text").unwrap();
    let code_at = |address, size| text.data_range(address, size).ok().flatten();
    let is_marked = |symbol: &object::Symbol| {
        let before = symbol.address().checked_sub(8).and_then(|address| code_at(address, 8));
        symbol.kind() == SymbolKind::Text && before == Some(&kcsan_abi::MARKER.to_le_bytes())
    };
    let is_atomic = |instruction: Instruction| {
        let swaps_memory =
            instruction.mnemonic() == Mnemonic::Xchg && instruction.op0_kind() == OpKind::Memory;
        instruction.has_lock_prefix() || swaps_memory || instruction.mnemonic() == Mnemonic::Mfence
    };
    let marked: Vec<object::Symbol> = file.symbols().filter(is_marked).collect();
    assert!(marked.len() > 100, "the executable has lost its markers");
    let has_atomic = |symbol: &&object::Symbol| {
        let code = code_at(symbol.address(), symbol.size()).unwrap();
        Decoder::new(64, code, DecoderOptions::NONE).into_iter().any(is_atomic)
    };
    marked.iter().filter(has_atomic).map(|symbol| symbol.name().unwrap().to_owned()).collect()
}
