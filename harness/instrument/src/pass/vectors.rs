//! The memory that vector intrinsics touch: masked, gathering, interleaving and streaming accesses.

use super::emit::Emitter;
use super::llvm::{Type, Value, type_kind};

/// An intrinsic that accesses some lanes of a vector.
struct Masked {
    /// The vector that is stored, or the call itself if it loads.
    data: Value,
    /// A pointer, or a vector with a pointer for each lane.
    pointer: Value,
    /// An integer with a bit for each lane, or a vector whose sign bits count.
    mask: Value,
    layout: Layout,
}

enum Layout {
    Consecutive,
    /// The enabled lanes lie next to each other in memory.
    Packed,
    /// Each lane lies at its own offset times the scale.
    Indexed {
        offsets: Value,
        scale: Value,
    },
}

/// Returns the kind, address and size of each access that `call` makes. A disabled lane has the size 0.
pub fn accesses(emitter: &Emitter, call: Value) -> Vec<(&'static str, Value, Value)> {
    let kind = |data| if data == call { "read" } else { "write" };
    if let Some(masked) = masked(call) {
        let lanes = masked.ranges(emitter).into_iter();
        return lanes.map(|(address, bytes)| (kind(masked.data), address, bytes)).collect();
    }
    if !is_unmasked(call) {
        return Vec::new();
    }
    let is_pointer = |argument: &Value| argument.value_type().kind() == type_kind::POINTER;
    let (pointers, stored): (Vec<Value>, _) = call.arguments().into_iter().partition(is_pointer);
    let data = if stored.is_empty() { vec![call] } else { stored };
    let bytes = match call.assembly() {
        // These two store only the first lane.
        Some((code, _)) if code.starts_with("movntss") => 4,
        Some((code, _)) if code.starts_with("movntsd") => 8,
        _ => data.iter().map(|part| emitter.module.bytes_of(part.value_type())).sum(),
    };
    pointers.into_iter().map(|pointer| (kind(data[0]), pointer, emitter.constant(64, bytes))).collect()
}

/// Whether `call` only loads or stores, so that the hooks from [`accesses`] describe all that it does.
pub fn is_access(call: Value) -> bool {
    masked(call).is_some() || is_unmasked(call)
}

fn is_unmasked(call: Value) -> bool {
    const NEON: [&str; 8] = ["ld1x", "ld2.", "ld3.", "ld4.", "st1x", "st2.", "st3.", "st4."];
    let name = call.callee_name();
    let neon = name.strip_prefix("llvm.aarch64.neon.").unwrap_or_default();
    // std writes each streaming access as one instruction of inline assembly.
    let is_streaming = call.assembly().is_some_and(|(code, _)| code.contains("movnt"))
        && call.locations().next().is_some_and(|place| place.file().contains("stdarch/"));
    is_streaming
        || (name.starts_with("llvm.x86.") && name.contains(".ldu.dq"))
        || NEON.iter().any(|start| neon.starts_with(start))
}

fn masked(call: Value) -> Option<Masked> {
    use Layout::{Consecutive, Indexed, Packed};
    let name = call.callee_name().strip_prefix("llvm.")?;
    let is = |operation| name.strip_prefix("masked.").is_some_and(|rest| rest.starts_with(operation));
    let is_x86 = |operation| name.starts_with("x86.") && name.contains(operation) && !name.contains("pf.");
    // Before LLVM 22, an alignment follows the pointer.
    let (data, pointer, mask, layout) = match call.arguments()[..] {
        [pointer, .., mask, _] if is("load.") || is("gather.") => (call, pointer, mask, Consecutive),
        [data, pointer, .., mask] if is("store.") || is("scatter.") => (data, pointer, mask, Consecutive),
        [pointer, mask, _] if is("expandload.") => (call, pointer, mask, Packed),
        [data, pointer, mask] if is("compressstore.") => (data, pointer, mask, Packed),
        [pointer, mask] if is_x86(".maskload.") => (call, pointer, mask, Consecutive),
        [pointer, mask, data] if is_x86(".maskstore.") => (data, pointer, mask, Consecutive),
        [data, mask, pointer] if is_x86(".maskmov.dqu") => (data, pointer, mask, Consecutive),
        [_, pointer, offsets, mask, scale] if is_x86(".gather") => {
            (call, pointer, mask, Indexed { offsets, scale })
        }
        [pointer, mask, offsets, data, scale] if is_x86(".scatter") => {
            (data, pointer, mask, Indexed { offsets, scale })
        }
        _ => return None,
    };
    (data.value_type().kind() == type_kind::VECTOR).then_some(Masked { data, pointer, mask, layout })
}

impl Masked {
    /// Emits the code that computes the address and size of each range that the intrinsic touches.
    fn ranges(&self, emitter: &Emitter) -> Vec<(Value, Value)> {
        let (builder, unnamed, word) = (emitter.builder, c"".as_ptr(), emitter.integer(64));
        let number = |value| emitter.constant(64, value);
        let lane_count = |vector: Value| u64::from(llvm!(GetVectorSize(vector.value_type()) -> u32));
        let lane_bytes = emitter.module.bytes_of(llvm!(GetElementType(self.data.value_type()) -> Type));
        let lanes = match self.layout {
            Layout::Indexed { offsets, .. } => lane_count(self.data).min(lane_count(offsets)),
            _ => lane_count(self.data),
        };
        let bytes = |lane| {
            let is_enabled = self.is_enabled(emitter, lane);
            llvm!(BuildSelect(builder, is_enabled, number(lane_bytes), number(0), unnamed) -> Value)
        };
        let address = |lane| {
            let offset = match self.layout {
                _ if self.pointer.value_type().kind() == type_kind::VECTOR => {
                    return extract(emitter, self.pointer, lane);
                }
                Layout::Indexed { offsets, scale } => {
                    let widen = |value| llvm!(BuildIntCast2(builder, value, word, 1, unnamed) -> Value);
                    let index = widen(extract(emitter, offsets, lane));
                    llvm!(BuildMul(builder, index, widen(scale), unnamed) -> Value)
                }
                _ => number(lane * lane_bytes),
            };
            llvm!(BuildGEP2(builder, emitter.integer(8), self.pointer, &raw const offset, 1u32, unnamed) -> Value)
        };
        if let Layout::Packed = self.layout {
            let add = |sum, lane| llvm!(BuildAdd(builder, sum, bytes(lane), unnamed) -> Value);
            return vec![(self.pointer, (0..lanes).fold(number(0), add))];
        }
        (0..lanes).map(|lane| (address(lane), bytes(lane))).collect()
    }

    fn is_enabled(&self, emitter: &Emitter, lane: u64) -> Value {
        let (bits, index) = if self.mask.value_type().kind() == type_kind::VECTOR {
            let element = extract(emitter, self.mask, lane);
            let width = emitter.module.bits_of(element.value_type());
            (emitter.convert(element, emitter.integer(width as u32)), width - 1)
        } else {
            (self.mask, lane)
        };
        let index = llvm!(ConstInt(bits.value_type(), index, 0) -> Value);
        let shifted = llvm!(BuildLShr(emitter.builder, bits, index, c"".as_ptr()) -> Value);
        emitter.convert(shifted, emitter.integer(1))
    }
}

fn extract(emitter: &Emitter, vector: Value, lane: u64) -> Value {
    llvm!(BuildExtractElement(emitter.builder, vector, emitter.constant(32, lane), c"".as_ptr()) -> Value)
}
