//! Puts a hook in place of assembly that is one system call, so that the scheduler sees it wait.

use super::emit::Emitter;
use super::llvm::{Type, Value, opcode, type_kind};

/// A processor's instruction, and its registers as constraints name them.
struct Convention {
    instruction: &'static str,
    /// The number of the call, and then its arguments.
    inputs: [&'static str; 7],
    /// The result, and then what the kernel clobbers.
    outputs: &'static [&'static str],
}

const CONVENTIONS: [Convention; 2] = [
    Convention {
        instruction: "syscall",
        inputs: ["ax", "di", "si", "dx", "r10", "r8", "r9"],
        outputs: &["ax", "cx", "r11"],
    },
    Convention { instruction: "svc 0", inputs: ["x8", "x0", "x1", "x2", "x3", "x4", "x5"], outputs: &["x0"] },
];

/// Where the operands of the assembly go.
#[derive(Debug, PartialEq, Eq)]
struct Operands {
    /// For each input, its place among the hook's arguments.
    places: Vec<usize>,
    /// The index of the result among the outputs.
    result: usize,
}

fn operands(code: &str, constraints: &str) -> Option<Operands> {
    let convention = CONVENTIONS.iter().find(|convention| convention.instruction == code.trim())?;
    let (outputs, inputs): (Vec<&str>, Vec<&str>) =
        constraints.split(',').filter(|each| !each.starts_with('~')).partition(|each| each.starts_with('='));
    let register = |constraint: &'_ str| constraint.trim_matches(['=', '&', '{', '}']).to_owned();
    let outputs: Vec<String> = outputs.into_iter().map(register).collect();
    let place = |input: &str| {
        // A number ties an input to the register of that output.
        let name =
            input.parse().map_or(Some(register(input)), |output: usize| outputs.get(output).cloned())?;
        convention.inputs.iter().position(|&register| register == name)
    };
    let places = inputs.into_iter().map(place).collect::<Option<Vec<usize>>>()?;
    let result = outputs.iter().position(|name| name == convention.outputs[0])?;
    let is_plain =
        places.contains(&0) && outputs.iter().all(|name| convention.outputs.contains(&name.as_str()));
    is_plain.then_some(Operands { places, result })
}

/// Returns false, and changes nothing, if the assembly does anything else.
pub fn hook(emitter: &Emitter, call: Value, code: &str, constraints: &str) -> bool {
    let (arguments, word, whole) = (call.arguments(), emitter.integer(64), call.value_type());
    let is_word =
        |value: &Value| value.value_type() == word || value.value_type().kind() == type_kind::POINTER;
    let is_simple = call.opcode() == opcode::CALL && arguments.iter().all(is_word);
    let Some(Operands { places, result }) = operands(code, constraints).filter(|_| is_simple) else {
        return false;
    };
    let mut words = [emitter.constant(64, 0); 7];
    places
        .iter()
        .zip(arguments)
        .for_each(|(&place, argument)| words[place] = emitter.convert(argument, word));
    let returned = emitter.call("__kcsan_raw_system_call", &words, word);
    call.replace_by(match whole.kind() {
        type_kind::STRUCT => {
            let field = emitter.convert(returned, llvm!(StructGetTypeAtIndex(whole, result as u32) -> Type));
            let blank = llvm!(ConstNull(whole) -> Value);
            llvm!(BuildInsertValue(emitter.builder, blank, field, result as u32, c"".as_ptr()) -> Value)
        }
        _ => emitter.convert(returned, whole),
    });
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lone_system_call_in_the_kernels_registers_is_hooked() {
        let found = |places: &[usize], result| Some(Operands { places: places.into(), result });
        assert_eq!(operands("syscall", "={ax},={cx},={r11},0,{di},{r10},~{memory}"), found(&[0, 1, 4], 0));
        assert_eq!(operands("svc 0", "={x0},{x8},{x0},{x1},~{memory}"), found(&[0, 1, 2], 0));
        assert_eq!(operands("syscall\ntest rax, rax", "={ax},{ax}"), None);
        assert_eq!(operands("syscall", "={ax},={dx},{ax}"), None);
        assert_eq!(operands("syscall", "={ax},{ax},r"), None);
        assert_eq!(operands("syscall", "{ax},{di}"), None);
    }
}
