//! Detects a program that needs an emulator.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// Whether it is built for another processor than we are.
pub(crate) fn is_emulated(executable: &Path) -> bool {
    machine_of(executable).zip(machine_of(Path::new("/proc/self/exe"))).is_some_and(|(its, ours)| its != ours)
}

/// The `e_machine` of an ELF file.
fn machine_of(file: &Path) -> Option<[u8; 2]> {
    let mut head = [0; 20];
    File::open(file).ok()?.read_exact(&mut head).ok()?;
    head.starts_with(b"\x7fELF").then_some([head[18], head[19]])
}
