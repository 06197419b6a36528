//! The atomic operations of C and C++, by their calls to the runtime.

use std::path::Path;

use kcsan_runtime::wire::{Operation, Order};

use super::half::{Half, Place, halves, operation_of};
use crate::evidence::instructions;
use crate::evidence::symbols::{Module, relative_to};

pub(crate) fn in_c(executable: &Path, root: &Path) -> Vec<Half> {
    let Some(module) = Module::load(executable) else { return Vec::new() };
    let code = module.foreign_functions().filter_map(|start| module.function_around(start));
    let calls =
        code.flat_map(|(architecture, code, start)| instructions::transfers(architecture, code, start));
    let found = calls.filter_map(|call| {
        let (bits, name) =
            module.symbol_name(call.callee?)?.strip_prefix("__tsan_atomic")?.split_once('_')?;
        let operation = Some(operation_of(name)).filter(|_| name != "signal_fence" && bits != "128")?;
        let order = |index: usize| call.constants[index].map(Order);
        let orders = match operation {
            Operation::NONE => [order(0)?; 2],
            Operation::LOAD => [order(1)?; 2],
            Operation::COMPARE_EXCHANGE => [order(3)?, order(4)?],
            _ => [order(2)?; 2],
        };
        let frame = module.frames(call.address).into_iter().find(|frame| !frame.is_std())?;
        let place = Place {
            file: relative_to(root, &frame.file?),
            line: frame.line?,
            column: frame.column.unwrap_or(0),
        };
        Some(halves(&place, operation, orders))
    });
    found.flatten().collect()
}
