//! LLVM's description of the processor that a module is for.

use super::llvm::{self, Module, NULL, Ref, c_string, checked};

const OPTIMISED: u32 = 2;
const POSITION_INDEPENDENT: u32 = 2;

pub struct Machine(pub Ref);

impl Machine {
    /// For a process in which rustc has not started LLVM.
    pub fn load_backend(module: Module) -> Result<(), String> {
        let backend = if module.triple().to_bytes().starts_with(b"aarch64") { "AArch64" } else { "X86" };
        for part in ["TargetInfo", "Target", "TargetMC", "AsmPrinter", "AsmParser"] {
            let name = format!("LLVMInitialize{backend}{part}");
            let start = llvm::next_symbol(&c_string(&name)).ok_or(format!("this LLVM has no {name}"))?;
            // SAFETY: each takes and returns nothing.
            unsafe { std::mem::transmute::<Ref, extern "C" fn()>(start)() };
        }
        Ok(())
    }

    pub fn of(module: Module) -> Result<Self, String> {
        let (triple, mut target, default) = (module.triple().as_ptr(), NULL, c"".as_ptr());
        checked(|message| llvm!(GetTargetFromTriple(triple, &raw mut target, message) -> i32))?;
        Ok(Self(
            llvm!(CreateTargetMachine(target, triple, default, default, OPTIMISED, POSITION_INDEPENDENT, 0u32) -> Ref),
        ))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        llvm!(DisposeTargetMachine(self.0));
    }
}
