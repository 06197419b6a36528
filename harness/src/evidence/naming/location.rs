//! Names the memory of a race.

use kcsan_runtime::wire::{self, Region};

use super::frames::{FrameSource, trim};
use crate::evidence::symbols::Part;
use crate::model::{Location, LocationKind};

/// The compilation units of this many frames of each access are searched for the type of a static.
const FRAMES_NEAR_A_STATIC: usize = 4;

pub(super) fn of(race: &wire::Race, source: &mut FrameSource<'_>) -> Option<Location> {
    let sides = || [&race.watcher, &race.partner].into_iter().filter(|side| side.size != 0);
    let address = sides().map(|side| side.address).max()?;
    let end = sides().map(|side| side.address.saturating_add(side.size)).min()?;
    let size = end.saturating_sub(address).max(1);
    let (modules, found) = (source.modules, &race.context.location);
    if let Some((module, at)) = source.symbols.locate(modules, address) {
        let near = sides().flat_map(|side| side.stack.addresses().take(FRAMES_NEAR_A_STATIC));
        let near: Vec<u64> = near.map(|pc| pc.wrapping_sub(address - at + 1)).collect();
        return Some(Location { name: Some(module.part_of_static(at, size, &near)?), ..Location::default() });
    }
    let mut location = Location {
        thread: (found.thread != 0).then_some(found.thread),
        runs_test: found.runs_test != 0,
        ..Location::default()
    };
    let distance = address.wrapping_sub(found.base);
    match found.region {
        Region::HEAP => {
            let part = Part { offset: distance, size };
            location.name = found.stack.addresses().find_map(|pc| {
                let (module, at) = source.symbols.locate(modules, pc - 1)?;
                module.part_of_box(at, found.size, part)
            });
            (location.kind, location.size, location.offset) =
                (LocationKind::Heap, Some(found.size), Some(distance));
            location.frames = source.frames(found.stack.addresses());
            trim(&mut location.frames);
        }
        Region::STACK => {
            location.kind = LocationKind::Stack;
            let pc = found.stack.addresses().next();
            if let Some((module, at)) = pc.and_then(|pc| source.symbols.locate(modules, pc - 1)) {
                location.name = module.local(at, distance as i64, size);
                // GCC's code for aarch64 keeps its locals above the frame pointer.
                if location.name.is_some() || module.is_x86_64() {
                    location.frames.extend(source.frames(pc).pop());
                    trim(&mut location.frames);
                }
            }
        }
        Region::THREAD_LOCAL => {
            location.kind = LocationKind::ThreadLocal;
            location.name = sides().find_map(|side| {
                source.symbols.locate(modules, side.stack.addresses().next()?)?.0.thread_local(distance)
            });
        }
        _ => return None,
    }
    Some(location)
}
