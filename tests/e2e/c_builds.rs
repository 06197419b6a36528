//! C and C++, in each way that a build script compiles them.

use crate::support::Project;

fn check(project: &Project) {
    project.expect_races("test", |name| name.starts_with("by_") || name.ends_with("::last_byte"));
    let run = project.hunt("test --test marking --preset weak-memory").exiting(0);
    let names = &run.outcome.checked.not_instrumented;
    let libraries: Vec<&String> = names.iter().filter(|name| name.starts_with("lib")).collect();
    assert_eq!(libraries, ["libplain.a", "libstdc++.so.6"]);
}

#[test]
fn gcc_instruments_and_marks_every_build() {
    check(&Project::fixture("c_builds"));
}

#[test]
fn clang_instruments_and_marks_every_build() {
    let project = Project::fixture("c_builds").with_target("clang");
    check(&project.with_variable("CC", "/usr/bin/clang-19").with_variable("CXX", "clang++-19"));
}

#[test]
fn what_make_built_follows_a_changed_opt_out() {
    let library = "extern \"C\" { fn count(); }
        #[test] fn racy() { std::thread::scope(|scope| for _ in 0..2 { scope.spawn(|| unsafe { count() }); }) }";
    let project = Project::new("[package.metadata.kcsan]\nuninstrumented-paths = ['count.c']", library);
    project.write("count.c", "static long hits;\nvoid count(void) { hits++; }\n");
    project.write(
        "Makefile",
        "libcount.a: count.o\n\tar rcs $@ $^\ncount.o:\n\t$(CC) -fPIC -c \"$$CARGO_MANIFEST_DIR/count.c\"",
    );
    let script = r#"fn main() {
        let (out, file) = (std::env::var("OUT_DIR").unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/Makefile"));
        assert!(std::process::Command::new("make").args(["-C", &out, "-f", file]).status().unwrap().success());
        println!("cargo:rerun-if-changed=count.c\ncargo:rustc-link-search={out}\ncargo:rustc-link-lib=static=count");
    }"#;
    project.write("build.rs", script);
    let line = "test --lib --config build.build-dir='elsewhere'";
    project.hunt(line).exiting(0);
    project.write_manifest("");
    project.hunt_race(line).saying("count.c:2");
    assert!(!project.directory.join("elsewhere").exists());
}

#[test]
fn an_object_that_a_probe_of_the_compiler_left_is_not_named() {
    let project = Project::new("", "#[test] fn passes() {}");
    project.write("probe.rs", "fn main() {}");
    let script = r#"fn main() {
        let [rustc, out] = ["RUSTC", "OUT_DIR"].map(|name| std::env::var(name).unwrap());
        let mut probe = std::process::Command::new(rustc);
        assert!(probe.args(["--emit=obj", "probe.rs", "--out-dir", &out]).status().unwrap().success());
    }"#;
    project.write("build.rs", script);
    let run = project.hunt("test --lib").exiting(0);
    assert_eq!(run.outcome.checked.not_instrumented, ["system libraries"]);
}
