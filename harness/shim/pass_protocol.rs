//! The variables that tell the pass what to do. The harness, the shim and the pass compile this file.
#![allow(dead_code)]

/// Holds words of [`job`], with spaces between. Without it the pass does nothing.
pub const JOB: &str = "KCSAN_PASS";
/// The functions that the linker sends through the runtime, with spaces between.
pub const WRAPPED: &str = "KCSAN_PASS_WRAPPED";
pub const USERS_PRELOAD: &str = "KCSAN_PASS_PRELOAD";
/// With these two, rustc does not run. The pass compiles the one file to the other.
pub const BITCODE: &str = "KCSAN_PASS_BITCODE";
pub const OBJECT: &str = "KCSAN_PASS_OBJECT";

pub mod job {
    /// Plain accesses get hooks. Synchronisation always does.
    pub const ACCESSES: &str = "accesses";
    pub const OPTIMISED: &str = "optimised";
    /// The program is linked with a std that has no hooks.
    pub const PLAIN_STD: &str = "plain-std";
}
