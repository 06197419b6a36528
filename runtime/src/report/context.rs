//! Adds to a race what memory it is on, and which locks its threads held.

use crate::data::shadow_value::ShadowValue;
use crate::platform;
use crate::state::past_threads::{self, PastStack};
use crate::state::{blocks, sites, stack, thread_state};
use crate::wire::{Acquisitions, Kind, Location, Race, Region, Side};

#[cold]
pub fn add(race: &mut Race) {
    let Race { watcher, partner, context, .. } = race;
    let sides = [&*watcher, &*partner];
    let sides = &sides[..1 + usize::from(partner.size != 0)];
    sides.iter().zip(&mut context.acquisitions).for_each(|(side, held)| list_acquisitions(side, held));
    locate(sides, &mut context.location);
}

fn list_acquisitions(side: &Side, list: &mut Acquisitions) {
    (list.count, list.is_complete) = (0, 0);
    let stamp = ShadowValue(side.stamp);
    let Some(history) = thread_state::acquisitions_of(stamp.slot()).filter(|_| side.stamp != 0) else {
        return;
    };
    let mut is_complete = history.is_complete_at(stamp.epoch());
    for held in history.at(stamp.epoch()) {
        let Some((entry, site)) = list.all.get_mut(list.count as usize).zip(sites::get(held.site)) else {
            is_complete = false;
            continue;
        };
        (entry.address, entry.operation) = (held.address as u64, held.operation);
        site.write_addresses(&mut entry.stack.0);
        list.count += 1;
    }
    list.is_complete = is_complete.into();
}

fn locate(sides: &[&Side], location: &mut Location) {
    let address = sides.iter().map(|side| side.address as usize).max().unwrap_or(0);
    (location.region, location.thread, location.runs_test) = (Region::UNKNOWN, 0, 0);
    location.stack.0[..2].fill(0);
    let free = sides.iter().find(|side| side.kind.has(Kind::FREE)).map(|side| ShadowValue(side.stamp));
    if let Some(block) = blocks::around(address, free) {
        let owner = past_threads::of(block.allocated).unwrap_or_default();
        (location.region, location.thread, location.runs_test) =
            (Region::HEAP, owner.thread, owner.runs_test.into());
        (location.base, location.size) = (block.start as u64, block.size as u64);
        sites::get(block.allocated.site()).inspect(|site| site.write_stack(&mut location.stack));
    } else if let Some(owner) = past_threads::stack_around(address) {
        (location.thread, location.runs_test) = (owner.thread, owner.runs_test.into());
        if address >= owner.frames_end {
            (location.region, location.base) = (Region::THREAD_LOCAL, owner.storage as u64);
            return;
        }
        let (pc, frame) = function_of(address, sides, &owner).unwrap_or_default();
        (location.region, location.base, location.stack.0[0]) = (Region::STACK, frame as u64, pc as u64);
    }
}

/// An address in the function that has the local, and its frame pointer. The owner's frames are known at its own
/// access, and where it has spawned a thread.
fn function_of(address: usize, sides: &[&Side], owner: &PastStack) -> Option<(usize, usize)> {
    let is_owners = |frame: usize| (owner.start..owner.frames_end).contains(&frame);
    let is_safe =
        |frame: usize| is_owners(frame) && platform::is_readable(frame) && platform::is_readable(frame + 8);
    let at_access = sides.iter().find_map(|side| {
        find_frame(address, side.stack.0[0] as usize, stack::frames(side.frame as usize, is_safe))
    });
    let at_spawn = |(site, base): (u32, usize)| {
        let site = sites::get(site).filter(|_| is_owners(base) && base < address)?;
        let (pc, frame, caller) = find_frame(address, site.pc(), site.frames(base))?;
        // The function may have returned since, and another have taken its place.
        stack::frames(frame, is_safe).next().filter(|&(_, now)| now == caller).map(|_| (pc, frame, caller))
    };
    let (pc, frame, _) =
        at_access.or_else(|| past_threads::spawns_after(owner.ordinal).find_map(at_spawn))?;
    Some((pc, frame))
}

/// A function's locals lie below its frame pointer. The last of the result is the function's return address.
fn find_frame(
    address: usize,
    mut pc: usize,
    frames: impl Iterator<Item = (usize, usize)>,
) -> Option<(usize, usize, usize)> {
    for (frame, caller) in frames {
        if frame > address {
            return Some((pc, frame, caller));
        }
        pc = caller;
    }
    None
}
