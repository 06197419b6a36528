//! Compiles one of std's objects again from its bitcode, with hooks.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::calls;
use super::hooks;
use super::llvm::{Module, NULL, Ref, c_string, checked};
use super::machine::Machine;
use crate::pass_protocol::Settings;

const OBJECT_FILE: u32 = 1;

pub fn compile(bitcode: &Path, object: &Path, settings: &Settings) -> Result<(), String> {
    let [input, output] =
        [bitcode, object].map(|path| CString::new(path.as_os_str().as_bytes()).unwrap_or_default());
    let (mut buffer, mut module) = (NULL, Module(NULL));
    checked(
        |message| llvm!(CreateMemoryBufferWithContentsOfFile(input.as_ptr(), &raw mut buffer, message) -> i32),
    )?;
    checked(
        |_| llvm!(ParseBitcodeInContext2(llvm!(ContextCreate() -> Ref), buffer, &raw mut module) -> i32),
    )?;
    Machine::load_backend(module)?;
    let machine = Machine::of(module)?;
    hooks::insert(module, settings);
    calls::mark(module, settings);
    // With a section for each function, the linker drops those that a program does not use.
    for function in module.definitions() {
        if llvm!(GetSection(function) -> Ref).is_null() {
            llvm!(SetSection(function, c_string(&format!(".text.{}", function.name())).as_ptr()));
        }
    }
    // Link-time optimisation reads the bitcode as it was, and the hooks go in then.
    let path: String = input.as_bytes().iter().map(|byte| format!("\\{byte:03o}")).collect();
    module.append_assembly(&format!(".pushsection .llvmbc,\"e\"\n.incbin \"{path}\"\n.popsection"));
    checked(
        |message| llvm!(TargetMachineEmitToFile(machine.0, module, output.as_ptr(), OBJECT_FILE, message) -> i32),
    )
}
