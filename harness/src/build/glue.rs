//! Stubs that send a few functions of the prebuilt std through the runtime.
//!
//! Their mangled names differ with each toolchain, so the stubs are assembled for the user's.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use object::read::archive::ArchiveFile;
use object::{Object, ObjectSymbol};

use super::toolchain::{TARGET, Toolchain, output_of};
use crate::base::function_name::plain;

/// The end of a function's name, and the hook that gets it as its fifth argument.
const HOOKS: [(&str, &str); 5] = [
    ("condvar::futex::Condvar::wait", "__kcsan_condvar_wait"),
    ("condvar::futex::Condvar::wait_timeout", "__kcsan_condvar_wait"),
    ("__rust_dealloc", "__kcsan_rust_free"),
    ("__rust_realloc", "__kcsan_rust_free"),
    ("::decrement_num_running_threads", "__kcsan_leave_scope"),
];

/// Writes the object, and returns the symbols that the linker must wrap.
pub(super) fn assemble(toolchain: &Toolchain, object: &Path) -> Result<Vec<String>> {
    let found =
        toolchain.std_archive()?.map(|archive| hooked_symbols(&archive)).transpose()?.unwrap_or_default();
    let mut assembly = String::new();
    for (symbol, hook) in &found {
        // Weak, since link-time optimisation may leave neither the function nor a call to it.
        writeln!(
            assembly,
            ".text\n.weak __real_{symbol}\n.globl __wrap_{symbol}\n.hidden __wrap_{symbol}\n.type __wrap_{symbol},@function\n\
             __wrap_{symbol}:\nmov r8, qword ptr [rip + __real_{symbol}@GOTPCREL]\njmp {hook}@PLT\n\
             .size __wrap_{symbol}, . - __wrap_{symbol}"
        )?;
    }
    let source = object.with_extension("rs");
    fs_err::write(&source, format!("#![no_std]\ncore::arch::global_asm!({assembly:?});"))?;
    let options = ["--crate-type=lib", "--emit=obj", "--edition=2021", "--target", TARGET, "-o"];
    output_of(Command::new(&toolchain.rustc).arg(source).args(options).arg(object))?;
    Ok(found.into_iter().map(|(symbol, _)| symbol).collect())
}

fn hooked_symbols(archive: &Path) -> Result<BTreeSet<(String, &'static str)>> {
    let bytes = fs_err::read(archive)?;
    let mut found = BTreeSet::new();
    for member in ArchiveFile::parse(&*bytes)?.members() {
        let Ok(file) = object::File::parse(member?.data(&*bytes)?) else { continue };
        for name in file.symbols().filter(ObjectSymbol::is_global).filter_map(|symbol| symbol.name().ok()) {
            let plain = plain(&format!("{:#}", rustc_demangle::demangle(name)));
            found.extend(
                HOOKS
                    .iter()
                    .find(|(ending, _)| plain.ends_with(ending))
                    .map(|&(_, hook)| (name.to_owned(), hook)),
            );
        }
    }
    Ok(found)
}
