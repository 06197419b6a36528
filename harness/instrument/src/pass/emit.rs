//! Writes calls to the runtime into a module.

use super::llvm::{Module, NULL, Ref, Type, Value, WHOLE_FUNCTION, attribute_kind, c_string, type_kind};

pub struct Emitter {
    pub module: Module,
    pub builder: Ref,
    context: Ref,
}

impl Emitter {
    pub fn new(module: Module) -> Self {
        let context = module.context();
        Self { module, context, builder: llvm!(CreateBuilderInContext(context) -> Ref) }
    }

    pub fn integer(&self, bits: u32) -> Type {
        llvm!(IntTypeInContext(self.context, bits) -> Type)
    }

    pub fn constant(&self, bits: u32, value: u64) -> Value {
        llvm!(ConstInt(self.integer(bits), value, 0) -> Value)
    }

    pub fn void(&self) -> Type {
        llvm!(VoidTypeInContext(self.context) -> Type)
    }

    /// Returns `None` if this LLVM has no such attribute.
    fn attribute(&self, name: &str, value: u64) -> Option<Ref> {
        let kind = attribute_kind(name);
        (kind != 0).then(|| llvm!(CreateEnumAttribute(self.context, kind, value) -> Ref))
    }

    pub fn add_attribute(&self, function: Value, index: u32, name: &str, value: u64) {
        self.attribute(name, value)
            .inspect(|&attribute| llvm!(AddAttributeAtIndex(function, index, attribute)));
    }

    pub fn add_call_attribute(&self, call: Value, name: &str) {
        self.attribute(name, 0)
            .inspect(|&attribute| llvm!(AddCallSiteAttribute(call, WHOLE_FUNCTION, attribute)));
    }

    pub fn add_label(&self, function: Value, label: &str, value: &str) {
        let lengths = (label.len() as u32, value.len() as u32);
        let attribute = llvm!(CreateStringAttribute(self.context, label.as_ptr(), lengths.0, value.as_ptr(), lengths.1) -> Ref);
        llvm!(AddAttributeAtIndex(function, WHOLE_FUNCTION, attribute));
    }

    /// Makes new code go before `instruction`, with its source location.
    pub fn before(&self, instruction: Value) -> &Self {
        llvm!(PositionBuilderBefore(self.builder, instruction));
        llvm!(SetCurrentDebugLocation2(self.builder, llvm!(InstructionGetDebugLoc(instruction) -> Ref)));
        self
    }

    fn call_declared(
        &self,
        name: &str,
        arguments: &[Value],
        result: Type,
        describe: impl FnOnce(Value),
    ) -> Value {
        const NEVER_TAIL_CALL: u32 = 3;
        let types: Vec<Type> = arguments.iter().map(|argument| argument.value_type()).collect();
        let signature = llvm!(FunctionType(result, types.as_ptr(), types.len() as u32, 0) -> Type);
        let function = self.module.function(name).unwrap_or_else(|| {
            let function = llvm!(AddFunction(self.module, c_string(name).as_ptr(), signature) -> Value);
            // Merged calls would lose their places in the source.
            ["nounwind", "nomerge"]
                .iter()
                .for_each(|name| self.add_attribute(function, WHOLE_FUNCTION, name, 0));
            describe(function);
            function
        });
        let count = arguments.len() as u32;
        let call = llvm!(BuildCall2(self.builder, signature, function, arguments.as_ptr(), count, c"".as_ptr()) -> Value);
        // The hook names its caller by the return address.
        llvm!(SetTailCallKind(call, NEVER_TAIL_CALL));
        call
    }

    /// Calls a hook across which the optimiser moves no access.
    pub fn call(&self, name: &str, arguments: &[Value], result: Type) -> Value {
        self.call_declared(name, arguments, result, |_| ())
    }

    pub fn notify(&self, name: &str) {
        self.call(name, &[], self.void());
    }

    /// Calls an intrinsic that takes and returns nothing.
    pub fn call_intrinsic(&self, name: &str) {
        let id = llvm!(LookupIntrinsicID(name.as_ptr(), name.len()) -> u32);
        llvm!(GetIntrinsicDeclaration(self.module, id, NULL, 0usize) -> Value);
        self.notify(name);
    }

    /// Calls a hook that only looks at the address in its first argument, and so does not hinder the
    /// optimiser.
    pub fn check(&self, name: &str, arguments: &[Value], keeps_registers: bool) {
        const ONLY_INACCESSIBLE_MEMORY: u64 = 3 << 2;
        const PRESERVE_MOST: u32 = 14;
        let convention = if keeps_registers { PRESERVE_MOST } else { 0 };
        let call = self.call_declared(name, arguments, self.void(), |function| {
            llvm!(SetFunctionCallConv(function, convention));
            self.add_label(function, "call-inline-cost", "0");
            self.add_attribute(function, WHOLE_FUNCTION, "memory", ONLY_INACCESSIBLE_MEMORY);
            ["willreturn", "nofree", "nosync"]
                .iter()
                .for_each(|name| self.add_attribute(function, WHOLE_FUNCTION, name, 0));
            // The name changed with LLVM 21.
            ["captures", "nocapture"].iter().for_each(|name| self.add_attribute(function, 1, name, 0));
        });
        llvm!(SetInstructionCallConv(call, convention));
    }

    /// Converts between integers of any width, or between an integer and a pointer or float of its size.
    pub fn convert(&self, value: Value, to: Type) -> Value {
        use type_kind::{INTEGER, POINTER};
        let (builder, name) = (self.builder, c"".as_ptr());
        match [value.value_type(), to].map(Type::kind) {
            [INTEGER, INTEGER] => llvm!(BuildIntCast2(builder, value, to, 0, name) -> Value),
            [POINTER, INTEGER] => llvm!(BuildPtrToInt(builder, value, to, name) -> Value),
            [INTEGER, POINTER] => llvm!(BuildIntToPtr(builder, value, to, name) -> Value),
            _ => llvm!(BuildBitCast(builder, value, to, name) -> Value),
        }
    }
}

impl Drop for Emitter {
    fn drop(&mut self) {
        llvm!(DisposeBuilder(self.builder));
    }
}
