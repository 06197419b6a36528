//! The environment variables by which the harness and the shim tell the pass what to do.

/// Holds the [`Settings`]. Without it the pass does nothing.
pub const JOB: &str = "KCSAN_PASS";
/// Holds the user's own `LD_PRELOAD`, which the pass restores.
pub const USERS_PRELOAD: &str = "KCSAN_PASS_PRELOAD";
/// When these two are set, rustc does not run. The pass compiles the first file to the second.
pub const BITCODE: &str = "KCSAN_PASS_BITCODE";
pub const OBJECT: &str = "KCSAN_PASS_OBJECT";

#[derive(Clone, Copy, Default)]
pub struct Settings {
    /// Plain accesses get hooks. Synchronisation always does.
    pub checks_accesses: bool,
    pub is_optimised: bool,
    /// The program is linked with an uninstrumented std.
    pub has_plain_std: bool,
    /// The crate depends on one that we did not compile, so a Rust symbol may have no hooks.
    pub has_foreign_crates: bool,
}

impl Settings {
    pub fn encode(self) -> String {
        let flags = [self.checks_accesses, self.is_optimised, self.has_plain_std, self.has_foreign_crates];
        flags.map(|is_set| if is_set { "y" } else { "n" }).concat()
    }

    pub fn parse(text: &str) -> Self {
        let mut flags = text.chars();
        let mut next = || flags.next() == Some('y');
        Self {
            checks_accesses: next(),
            is_optimised: next(),
            has_plain_std: next(),
            has_foreign_crates: next(),
        }
    }
}
