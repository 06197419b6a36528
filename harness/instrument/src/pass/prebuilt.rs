//! Compiles one of std's objects again from its bitcode, with hooks.

use std::ffi::{CStr, CString, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::calls;
use super::hooks;
use super::llvm::{self, Module, NULL, Ref, c_string};
use crate::pass_protocol::Settings;

const OPTIMISED: u32 = 2;
const POSITION_INDEPENDENT: u32 = 2;
const OBJECT_FILE: u32 = 1;

/// Runs a function that returns nonzero, and a message, if it fails.
fn checked(call: impl FnOnce(*mut *const c_char) -> i32) -> Result<(), String> {
    let mut message = c"LLVM gave no reason".as_ptr();
    let failed = call(&raw mut message) != 0;
    // SAFETY: our string or LLVM's.
    if failed { Err(unsafe { CStr::from_ptr(message) }.to_string_lossy().into_owned()) } else { Ok(()) }
}

fn machine_for(module: Module) -> Result<Ref, String> {
    let triple = module.triple();
    let backend = if triple.to_bytes().starts_with(b"aarch64") { "AArch64" } else { "X86" };
    for part in ["TargetInfo", "Target", "TargetMC", "AsmPrinter", "AsmParser"] {
        let name = format!("LLVMInitialize{backend}{part}");
        let start = llvm::next_symbol(&c_string(&name)).ok_or(format!("this LLVM has no {name}"))?;
        // SAFETY: each takes and returns nothing.
        unsafe { std::mem::transmute::<Ref, extern "C" fn()>(start)() };
    }
    let (mut target, default) = (NULL, c"".as_ptr());
    checked(|message| llvm!(GetTargetFromTriple(triple.as_ptr(), &raw mut target, message) -> i32))?;
    Ok(
        llvm!(CreateTargetMachine(target, triple.as_ptr(), default, default, OPTIMISED, POSITION_INDEPENDENT, 0u32) -> Ref),
    )
}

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
    let machine = machine_for(module)?;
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
        |message| llvm!(TargetMachineEmitToFile(machine, module, output.as_ptr(), OBJECT_FILE, message) -> i32),
    )
}
