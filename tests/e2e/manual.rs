//! What is published stays in step with the code.

use kcsan_tests::project_path;

#[test]
fn the_manual_lists_the_options_as_they_are_defined() {
    let manual = std::fs::read_to_string(project_path("docs/configuration.md")).unwrap();
    assert!(
        manual.contains(&kcsan_presets::markdown()),
        "the table should read:\n{}",
        kcsan_presets::markdown()
    );
}
