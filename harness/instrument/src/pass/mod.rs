//! Our own LLVM pass, which is preloaded into rustc and works through the C API of rustc's LLVM.
//!
//! It stands in front of the two calls by which rustc hands a module to LLVM. Before the optimiser it
//! puts in the hooks, so that no load which the optimiser makes up gets one. Before code generation it
//! marks the calls that are left and may leave the instrumented code.

#[macro_use]
mod llvm;

mod accesses;
mod assembly;
mod atomics;
mod calls;
mod emit;
mod hooks;
mod inlining;
mod locals;
mod machine;
mod prebuilt;
mod standard;
mod system_calls;
mod unread;
mod vectors;

use std::env;
use std::ffi::{CStr, c_void};
use std::sync::OnceLock;

use self::llvm::{Module, Ref};
use crate::pass_protocol::{self, Settings};

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[cfg(kcsan_pass)]
#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

/// Wrapper scripts and rustup's proxy load this library too. They leave the environment for the real rustc.
pub extern "C" fn on_load() {
    let Ok(job) = env::var(pass_protocol::JOB) else { return };
    if !llvm::is_loaded() {
        return;
    }
    let settings = Settings::parse(&job);
    // SAFETY: the process has one thread. The linker and proc macros must not see these.
    unsafe {
        match env::var_os(pass_protocol::USERS_PRELOAD) {
            Some(theirs) => env::set_var("LD_PRELOAD", theirs),
            None => env::remove_var("LD_PRELOAD"),
        }
        env::remove_var(pass_protocol::JOB);
    }
    if let (Some(bitcode), Some(object)) =
        (env::var_os(pass_protocol::BITCODE), env::var_os(pass_protocol::OBJECT))
    {
        let result = prebuilt::compile(bitcode.as_ref(), object.as_ref(), &settings);
        std::process::exit(result.inspect_err(|error| eprintln!("{error}")).is_err().into());
    }
    _ = SETTINGS.set(settings);
}

/// Looks up LLVM's own definition of a function that we intercept.
fn original(name: &CStr) -> *mut c_void {
    llvm::next_symbol(name).expect("rustc calls it, so LLVM has it")
}

/// The result of the new pass manager, which is large enough to be returned through a pointer.
#[repr(C)]
pub struct PreservedAnalyses([usize; 4]);

/// Intercepts `llvm::ModulePassManager::run`. Its result points into itself and cannot be moved, so this
/// function ends in a jump.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[unsafe(naked)]
#[cfg_attr(
    kcsan_pass,
    unsafe(export_name = "_ZN4llvm11PassManagerINS_6ModuleENS_15AnalysisManagerIS1_JEEEJEE3runERS1_RS3_")
)]
pub extern "C" fn optimise(manager: Ref, module: Module, analyses: Ref) -> PreservedAnalyses {
    #[cfg(target_arch = "x86_64")]
    std::arch::naked_asm!(
        "push rdi", "push rsi", "push rdx", "push rcx", "push rax",
        "mov rdi, rdx", "call {}",
        "pop rcx", "pop rcx", "pop rdx", "pop rsi", "pop rdi", "jmp rax",
        sym before_optimising,
    );
    #[cfg(target_arch = "aarch64")]
    std::arch::naked_asm!(
        "stp x29, x30, [sp, #-48]!", "stp x0, x1, [sp, #16]", "stp x2, x8, [sp, #32]",
        "mov x0, x1", "bl {}", "mov x16, x0",
        "ldp x0, x1, [sp, #16]", "ldp x2, x8, [sp, #32]", "ldp x29, x30, [sp], #48", "br x16",
        sym before_optimising,
    );
}

extern "C" fn before_optimising(module: Module) -> *mut c_void {
    // Our own pipelines arrive here too, unless LLVM was linked with `-Bsymbolic`.
    if let Some(settings) = SETTINGS.get().filter(|_| !llvm::is_running_passes()) {
        hooks::insert(module, settings);
    }
    original(c"_ZN4llvm11PassManagerINS_6ModuleENS_15AnalysisManagerIS1_JEEEJEE3runERS1_RS3_")
}

/// Intercepts `llvm::legacy::PassManager::run`, which generates code.
#[cfg_attr(kcsan_pass, unsafe(export_name = "_ZN4llvm6legacy11PassManager3runERNS_6ModuleE"))]
pub extern "C" fn generate(manager: Ref, module: Module) -> bool {
    if let Some(settings) = SETTINGS.get() {
        calls::mark(module, settings);
    }
    let run = original(c"_ZN4llvm6legacy11PassManager3runERNS_6ModuleE");
    // SAFETY: it has the signature of this function.
    unsafe { std::mem::transmute::<*mut c_void, extern "C" fn(Ref, Module) -> bool>(run)(manager, module) }
}
