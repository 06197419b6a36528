//! The part of LLVM's C API that the pass uses. It is looked up by name, as most processes that get
//! this library have no LLVM.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_void};
use std::iter::successors;

pub type Ref = *mut c_void;
pub const NULL: Ref = std::ptr::null_mut();

unsafe extern "C" {
    fn dlsym(handle: isize, name: *const c_char) -> *mut c_void;
}

pub fn next_symbol(name: &CStr) -> Option<*mut c_void> {
    const NEXT: isize = -1;
    // SAFETY: reads the name.
    Some(unsafe { dlsym(NEXT, name.as_ptr()) }).filter(|symbol| !symbol.is_null())
}

/// `LLVMRunPassesOnFunction` is the newest function that the pass needs.
pub fn is_loaded() -> bool {
    [c"LLVMContextCreate", c"LLVMRunPassesOnFunction"].into_iter().all(|name| next_symbol(name).is_some())
}

/// Calls `LLVM$name`. The arguments and the result must have the types of its C declaration.
macro_rules! llvm {
    (@any $argument:expr) => { _ };
    ($name:ident($($argument:expr),*) $(-> $result:ty)?) => {{
        static FUNCTION: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
        let function = *FUNCTION.get_or_init(|| {
            let name = std::ffi::CString::new(concat!("LLVM", stringify!($name))).unwrap_or_default();
            $crate::pass::llvm::next_symbol(&name).unwrap_or_else(|| panic!("this LLVM has no {name:?}")) as usize
        });
        // SAFETY: by the contract above.
        let function = unsafe { std::mem::transmute::<usize, extern "C" fn($(llvm!(@any $argument)),*) $(-> $result)?>(function) };
        function($($argument),*)
    }};
}

/// `LLVMOpcode`.
pub mod opcode {
    pub const RETURN: u32 = 1;
    pub const INVOKE: u32 = 5;
    pub const ALLOCA: u32 = 26;
    pub const LOAD: u32 = 27;
    pub const STORE: u32 = 28;
    pub const ELEMENT_POINTER: u32 = 29;
    pub const TRUNCATE: u32 = 30;
    pub const COMPARE: u32 = 42;
    pub const CALL: u32 = 45;
    pub const FENCE: u32 = 55;
    pub const COMPARE_EXCHANGE: u32 = 56;
    pub const READ_MODIFY_WRITE: u32 = 57;
    pub const RESUME: u32 = 58;
    pub const CALL_WITH_LABELS: u32 = 67;
}

/// `LLVMTypeKind`.
pub mod type_kind {
    pub const INTEGER: u32 = 8;
    pub const STRUCT: u32 = 10;
    pub const POINTER: u32 = 12;
    pub const VECTOR: u32 = 13;
    pub const SCALABLE_VECTOR: u32 = 17;
}

/// The index of the attributes of a whole function. Those of its parameters count from 1.
pub const WHOLE_FUNCTION: u32 = u32::MAX;

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Module(pub Ref);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Value(pub Ref);

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Type(pub Ref);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Block(Ref);

/// A place in the source, within the function that it was written in.
#[derive(Clone, Copy)]
pub struct Location(Ref);

/// LLVM owns the text, which stays valid until its owner is changed.
pub fn text(get: impl FnOnce(*mut usize) -> *const u8) -> &'static str {
    // The length starts at 0, since some functions write only its low 32 bits.
    let mut length = 0;
    let start = get(&raw mut length);
    if start.is_null() {
        return "";
    }
    // SAFETY: LLVM has said how long it is.
    str::from_utf8(unsafe { std::slice::from_raw_parts(start, length) }).unwrap_or("?")
}

/// Runs a function that returns nonzero, and a message, if it fails.
pub fn checked(call: impl FnOnce(*mut *const c_char) -> i32) -> Result<(), String> {
    let mut message = c"LLVM gave no reason".as_ptr();
    let failed = call(&raw mut message) != 0;
    // SAFETY: our string or LLVM's.
    if failed { Err(unsafe { CStr::from_ptr(message) }.to_string_lossy().into_owned()) } else { Ok(()) }
}

pub fn c_string(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

fn chain(first: Ref, next: impl Fn(Ref) -> Ref) -> impl Iterator<Item = Ref> {
    let present = |item: Ref| (!item.is_null()).then_some(item);
    successors(present(first), move |&item| present(next(item)))
}

pub fn attribute_kind(name: &str) -> u32 {
    llvm!(GetEnumAttributeKindForName(name.as_ptr(), name.len()) -> u32)
}

thread_local!(static RUNNING_PASSES: Cell<bool> = const { Cell::new(false) });

pub fn is_running_passes() -> bool {
    RUNNING_PASSES.get()
}

/// A pipeline that this LLVM cannot parse is skipped. That is safe, since ours only make the code faster.
fn run(passes: impl FnOnce(Ref) -> Ref) {
    let options = llvm!(CreatePassBuilderOptions() -> Ref);
    RUNNING_PASSES.set(true);
    let error = passes(options);
    RUNNING_PASSES.set(false);
    if !error.is_null() {
        llvm!(ConsumeError(error));
    }
    llvm!(DisposePassBuilderOptions(options));
}

impl Module {
    pub fn context(self) -> Ref {
        llvm!(GetModuleContext(self) -> Ref)
    }

    pub fn triple(self) -> &'static CStr {
        let triple = llvm!(GetTarget(self) -> *const c_char);
        // SAFETY: a string of the module's.
        unsafe { CStr::from_ptr(triple) }
    }

    /// Returns the functions that have a body.
    pub fn definitions(self) -> Vec<Value> {
        let all = chain(llvm!(GetFirstFunction(self) -> Ref), |last| llvm!(GetNextFunction(last) -> Ref));
        all.map(Value).filter(|function| !function.is_declaration()).collect()
    }

    pub fn function(self, name: &str) -> Option<Value> {
        llvm!(GetNamedFunctionWithLength(self, name.as_ptr(), name.len()) -> Value).present()
    }

    pub fn bytes_of(self, stored: Type) -> u64 {
        llvm!(StoreSizeOfType(llvm!(GetModuleDataLayout(self) -> Ref), stored) -> u64)
    }

    pub fn bits_of(self, held: Type) -> u64 {
        llvm!(SizeOfTypeInBits(llvm!(GetModuleDataLayout(self) -> Ref), held) -> u64)
    }

    pub fn assembly(self) -> &'static str {
        text(|length| llvm!(GetModuleInlineAsm(self, length) -> *const u8))
    }

    pub fn append_assembly(self, more: &str) {
        llvm!(AppendModuleInlineAsm(self, more.as_ptr(), more.len()));
    }

    pub fn run_passes(self, pipeline: &CStr) {
        self.run_passes_for(NULL, pipeline);
    }

    pub fn run_passes_for(self, machine: Ref, pipeline: &CStr) {
        run(|options| llvm!(RunPasses(self, pipeline.as_ptr(), machine, options) -> Ref));
    }
}

impl Type {
    pub fn kind(self) -> u32 {
        llvm!(GetTypeKind(self) -> u32)
    }
}

impl Block {
    pub fn predecessors(self) -> Vec<Self> {
        let users = llvm!(BasicBlockAsValue(self) -> Value).users();
        users.filter(|user| user.opcode() != 0).map(Value::block).collect()
    }

    pub fn instructions(self) -> Vec<Value> {
        chain(llvm!(GetFirstInstruction(self) -> Ref), |last| llvm!(GetNextInstruction(last) -> Ref))
            .map(Value)
            .collect()
    }
}

impl Value {
    pub fn present(self) -> Option<Self> {
        (!self.0.is_null()).then_some(self)
    }

    pub fn name(self) -> &'static str {
        text(|length| llvm!(GetValueName2(self, length) -> *const u8))
    }

    pub fn value_type(self) -> Type {
        llvm!(TypeOf(self) -> Type)
    }

    /// Returns 0 for a value that is not an instruction.
    pub fn opcode(self) -> u32 {
        llvm!(GetInstructionOpcode(self) -> u32)
    }

    pub fn operand(self, index: u32) -> Self {
        llvm!(GetOperand(self, index) -> Self)
    }

    pub fn users(self) -> impl Iterator<Item = Self> {
        let uses = chain(llvm!(GetFirstUse(self) -> Ref), |last| llvm!(GetNextUse(last) -> Ref));
        uses.map(|usage| llvm!(GetUser(usage) -> Self))
    }

    pub fn number(self) -> Option<u64> {
        llvm!(IsAConstantInt(self) -> Self).present().map(|number| llvm!(ConstIntGetZExtValue(number) -> u64))
    }

    pub fn is_function(self) -> bool {
        llvm!(IsAFunction(self) -> Self).present().is_some()
    }

    pub fn is_declaration(self) -> bool {
        llvm!(IsDeclaration(self) -> i32) != 0
    }

    pub fn is_call(self) -> bool {
        matches!(self.opcode(), opcode::CALL | opcode::INVOKE | opcode::CALL_WITH_LABELS)
    }

    pub fn callee(self) -> Self {
        llvm!(GetCalledValue(self) -> Self)
    }

    /// Returns an empty name unless this is a direct call.
    pub fn callee_name(self) -> &'static str {
        if self.is_call() && self.callee().is_function() { self.callee().name() } else { "" }
    }

    pub fn arguments(self) -> Vec<Self> {
        (0..llvm!(GetNumArgOperands(self) -> u32)).map(|index| self.operand(index)).collect()
    }

    pub fn block(self) -> Block {
        llvm!(GetInstructionParent(self) -> Block)
    }

    pub fn next_instruction(self) -> Option<Self> {
        llvm!(GetNextInstruction(self) -> Self).present()
    }

    pub fn blocks(self) -> impl Iterator<Item = Block> {
        chain(llvm!(GetFirstBasicBlock(self) -> Ref), |last| llvm!(GetNextBasicBlock(last) -> Ref)).map(Block)
    }

    pub fn instructions(self) -> Vec<Self> {
        self.blocks().flat_map(Block::instructions).collect()
    }

    pub fn has_attribute(self, index: u32, name: &str) -> bool {
        !llvm!(GetEnumAttributeAtIndex(self, index, attribute_kind(name)) -> Ref).is_null()
    }

    /// Optimises this function alone.
    pub fn run_passes(self, pipeline: &CStr) {
        run(|options| llvm!(RunPassesOnFunction(self, pipeline.as_ptr(), NULL, options) -> Ref));
    }

    pub fn has_label(self, label: &str) -> bool {
        !llvm!(GetStringAttributeAtIndex(self, WHOLE_FUNCTION, label.as_ptr(), label.len() as u32) -> Ref)
            .is_null()
    }

    /// Takes an instruction out, and gives its users `other`.
    pub fn replace_by(self, other: Self) {
        if self.users().next().is_some() {
            llvm!(ReplaceAllUsesWith(self, other));
        }
        self.erase();
    }

    pub fn erase(self) {
        llvm!(InstructionEraseFromParent(self));
    }

    /// Returns the code of a call to inline assembly, and its constraints.
    pub fn assembly(self) -> Option<(&'static str, &'static str)> {
        let assembly = llvm!(IsAInlineAsm(self.callee()) -> Self).present()?;
        Some((
            text(|length| llvm!(GetInlineAsmAsmString(assembly, length) -> *const u8)),
            text(|length| llvm!(GetInlineAsmConstraintString(assembly, length) -> *const u8)),
        ))
    }

    /// Returns an instruction's own location, and those of the calls through which it was inlined.
    pub fn locations(self) -> impl Iterator<Item = Location> {
        let own = llvm!(InstructionGetDebugLoc(self) -> Ref);
        chain(own, |inner| llvm!(DILocationGetInlinedAt(inner) -> Ref)).map(Location)
    }

    /// Returns the source file of a function.
    pub fn file(self) -> &'static str {
        text(|length| llvm!(GetDebugLocFilename(self, length) -> *const u8))
    }
}

impl Location {
    fn file_entry(self) -> Option<Ref> {
        Some(llvm!(DIScopeGetFile(llvm!(DILocationGetScope(self.0) -> Ref)) -> Ref))
            .filter(|file| !file.is_null())
    }

    pub fn file(self) -> &'static str {
        self.file_entry()
            .map_or("", |file| text(|length| llvm!(DIFileGetFilename(file, length) -> *const u8)))
    }
}
