//! Runs ThreadSanitizer's pass over bitcode, with the LLVM that rustc uses.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use anyhow::{Context, Result, ensure};
use libloading::Library;

use crate::TARGET;

type Handle = *mut c_void;
type Text = *const c_char;

const FUNCTION_INDEX: c_uint = !0;
const DEFAULT_OPTIMISATION: c_int = 2;
const POSITION_INDEPENDENT: c_int = 2;
const DEFAULT_CODE_MODEL: c_int = 0;
const OBJECT_FILE: c_int = 1;

/// Calls a function of LLVM's C interface, with the types that are given.
macro_rules! call {
    ($llvm:expr, $name:ident($($argument:expr => $type:ty),*) $(-> $result:ty)?) => {
        $llvm.0.get::<unsafe extern "C" fn($($type),*) $(-> $result)?>(stringify!($name).as_bytes())?($($argument),*)
    };
}

/// What it allocates is left to the end of the process.
pub struct Llvm(Library);

impl Llvm {
    pub fn load(toolchain: &Path) -> Result<Self> {
        let mut files = fs_err::read_dir(toolchain.join("lib"))?.flatten();
        let file = files.find(|file| file.file_name().as_bytes().starts_with(b"libLLVM.so"));
        // SAFETY: LLVM's constructors only set up LLVM, and these functions take nothing.
        unsafe {
            let llvm = Self(Library::new(file.context("the toolchain has no libLLVM.so")?.path())?);
            for part in ["TargetInfo", "Target", "TargetMC", "AsmParser", "AsmPrinter"] {
                llvm.0.get::<unsafe extern "C" fn()>(format!("LLVMInitializeX86{part}").as_bytes())?();
            }
            Ok(llvm)
        }
    }

    pub fn instrument(&self, bitcode: &[u8], object: &Path) -> Result<()> {
        let (module, machine) = (self.sanitized_module(bitcode)?, self.machine()?);
        let (path, mut error) = (CString::new(object.as_os_str().as_bytes())?, c"".as_ptr());
        // SAFETY: the types are those of llvm-c, and the handles are live.
        unsafe {
            let options = call!(self, LLVMCreatePassBuilderOptions() -> Handle);
            let pass = c"function(tsan)".as_ptr();
            let failure = call!(self, LLVMRunPasses(module => Handle, pass => Text, machine => Handle, options => Handle) -> Handle);
            ensure!(failure.is_null(), "LLVM has no pass for ThreadSanitizer");
            let failed = call!(self, LLVMTargetMachineEmitToFile(
                machine => Handle, module => Handle, path.as_ptr() => Text, OBJECT_FILE => c_int, &raw mut error => *mut Text
            ) -> c_int);
            ensure!(failed == 0, "LLVM made no object: {:?}", CStr::from_ptr(error));
        }
        Ok(())
    }

    /// The pass skips the accesses of a function that does not ask for it.
    fn sanitized_module(&self, bitcode: &[u8]) -> Result<Handle> {
        let (mut module, name) = (null_mut(), c"sanitize_thread");
        // SAFETY: the types are those of llvm-c, and LLVM copies the bytes.
        unsafe {
            let context = call!(self, LLVMContextCreate() -> Handle);
            let buffer = call!(self, LLVMCreateMemoryBufferWithMemoryRangeCopy(
                bitcode.as_ptr() => *const u8, bitcode.len() => usize, c"std".as_ptr() => Text
            ) -> Handle);
            let failed = call!(self, LLVMParseBitcodeInContext2(context => Handle, buffer => Handle, &raw mut module => *mut Handle) -> c_int);
            ensure!(failed == 0, "LLVM cannot read the bitcode");
            let kind = call!(self, LLVMGetEnumAttributeKindForName(name.as_ptr() => Text, name.count_bytes() => usize) -> c_uint);
            let attribute =
                call!(self, LLVMCreateEnumAttribute(context => Handle, kind => c_uint, 0 => u64) -> Handle);
            let mut function = call!(self, LLVMGetFirstFunction(module => Handle) -> Handle);
            while !function.is_null() {
                if call!(self, LLVMIsDeclaration(function => Handle) -> c_int) == 0 {
                    call!(self, LLVMAddAttributeAtIndex(function => Handle, FUNCTION_INDEX => c_uint, attribute => Handle));
                }
                function = call!(self, LLVMGetNextFunction(function => Handle) -> Handle);
            }
        }
        Ok(module)
    }

    fn machine(&self) -> Result<Handle> {
        let (triple, mut target, mut error) = (CString::new(TARGET)?, null_mut(), c"".as_ptr());
        // SAFETY: the types are those of llvm-c, and the strings outlive the calls.
        unsafe {
            let failed = call!(self, LLVMGetTargetFromTriple(triple.as_ptr() => Text, &raw mut target => *mut Handle, &raw mut error => *mut Text) -> c_int);
            ensure!(failed == 0, "LLVM does not know {TARGET}: {:?}", CStr::from_ptr(error));
            Ok(call!(self, LLVMCreateTargetMachine(
                target => Handle, triple.as_ptr() => Text, c"x86-64".as_ptr() => Text, c"".as_ptr() => Text,
                DEFAULT_OPTIMISATION => c_int, POSITION_INDEPENDENT => c_int, DEFAULT_CODE_MODEL => c_int
            ) -> Handle))
        }
    }
}
