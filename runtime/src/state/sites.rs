//! The stacks at which accesses were made, each stored once, so that a shadow value can name its own by a number.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32, fence};

use super::access::Access;
use super::stack;
use super::thread_state::ThreadState;
use crate::data::arena::Arena;
use crate::data::hash::{self, SCATTER};
use crate::data::shadow_value::SITES;
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::wire::{Kind, Stack};

const MOST_FRAMES: usize = 24;
/// After this many accesses, a thread keeps only `FEW_FRAMES` frames of each.
pub const MANY_ACCESSES: u32 = 50_000;
const FEW_FRAMES: usize = 7;
/// A larger access is a range, whose size differs from call to call.
const WIDEST_SCALAR: usize = 16;

#[repr(C)]
pub struct Site {
    hash: u64,
    /// The number of the next site with the same chain.
    next: u32,
    pub kind: Kind,
    /// 0 for a range.
    pub size: u8,
    pub in_interrupt: bool,
    depth: u8,
    /// `platform::ticks` when it first ran.
    pub first_run_at: u32,
    pc: usize,
}

/// Follows a [`Site`] in memory, `depth` times.
#[derive(Clone, Copy)]
struct Caller {
    /// From the innermost frame to the one that holds `pc`.
    distance: usize,
    pc: usize,
}

// SAFETY: atomics. Release and Acquire on both: a site is written before its number is known.
static BY_NUMBER: Zeroed<[AtomicPtr<Site>; SITES]> = unsafe { Zeroed::new() };
// SAFETY: atomics.
static CHAINS: Zeroed<[AtomicU32; 1 << 15]> = unsafe { Zeroed::new() };
/// Relaxed: it only hands out numbers, from 1.
static COUNT: AtomicU32 = AtomicU32::new(0);

pub fn populate() {
    platform::populate(&*CHAINS);
}

/// Whether sites that only serve a report leave enough room for those of accesses.
pub fn has_room_to_spare() -> bool {
    (COUNT.load(Relaxed) as usize) < SITES / 8
}

pub fn get(number: u32) -> Option<&'static Site> {
    // SAFETY: null, or memory of the arena that nobody writes any more.
    unsafe { BY_NUMBER[number as usize % SITES].load(Acquire).as_ref() }
}

impl Site {
    #[inline(always)]
    fn callers(&'static self) -> &'static [Caller] {
        // SAFETY: `insert` has put them there.
        unsafe { core::slice::from_raw_parts(core::ptr::from_ref(self).add(1).cast(), self.depth.into()) }
    }

    fn addresses(&'static self) -> impl Iterator<Item = usize> {
        core::iter::once(self.pc).chain(self.callers().iter().map(|caller| caller.pc))
    }

    pub fn write_stack(&'static self, stack: &mut Stack) {
        self.write_addresses(&mut stack.0);
    }

    pub fn write_addresses(&'static self, addresses: &mut [u64]) {
        stack::fill(addresses, self.addresses());
    }

    /// As [`stack::frames`] gave them, when the innermost frame was at `base`.
    pub fn frames(&'static self, base: usize) -> impl Iterator<Item = (usize, usize)> {
        self.callers().iter().map(move |caller| (base.wrapping_add(caller.distance), caller.pc))
    }

    /// The same as [`stack::site_key`] gave at the time.
    pub fn key(&'static self) -> u32 {
        stack::key_of(self.pc, self.addresses().skip(1))
    }

    pub fn pc(&self) -> usize {
        self.pc
    }
}

/// The number of the access's site, unless it is new and there is no room.
#[inline(always)]
pub fn number(access: &Access, state: &ThreadState, arena: &Arena) -> Option<u32> {
    let (guesses, most) =
        (&state.guesses, if state.accesses.get() < MANY_ACCESSES { MOST_FRAMES } else { FEW_FRAMES });
    let (platform::Caller { pc, frame }, own) = (access.caller, stack::on_own_stack(access.local));
    let size = if access.span.size <= WIDEST_SCALAR { access.span.size as u8 } else { 0 };
    let (kind, in_interrupt) = (access.span.kind, access.local.in_interrupt());
    let outer = stack::outer_return_address(access.local, access.caller);
    let guess = &guesses[hash::short(pc ^ frame << 20 ^ outer << 36, guesses.len().ilog2())];
    // Checking a guess is much faster than a walk, whose every step waits for the one before.
    let (guessed_frame, guessed) = guess.get();
    if let Some(site) = get(guessed).filter(|_| guessed_frame == frame && own(frame))
        && (site.pc, site.kind, site.size, site.in_interrupt) == (pc, kind, size, in_interrupt)
        && usize::from(site.depth) <= most
        && site.callers().last().is_some_and(|outermost| own(frame + outermost.distance))
        && site.callers().iter().all(|caller| {
            // SAFETY: between two frames of this thread's live stack.
            caller.pc == unsafe { stack::return_address(frame + caller.distance) }
        })
    {
        return Some(guessed);
    }
    let blank = Site { hash: 0, next: 0, kind, size, in_interrupt, depth: 0, first_run_at: 0, pc };
    let found = look_up(blank, access, most, arena)?;
    guess.set((frame, found));
    Some(found)
}

#[inline(never)]
fn look_up(mut site: Site, access: &Access, most: usize, arena: &Arena) -> Option<u32> {
    // Recursion makes any number of distinct stacks, so fewer frames are kept as the table fills.
    let most = match COUNT.load(Relaxed) as usize * 8 / SITES {
        ..2 => most,
        2..4 => most.min(FEW_FRAMES),
        4 => 3,
        5 => 1,
        _ => 0,
    };
    let frame = access.caller.frame;
    let frames = || stack::frames(frame, stack::on_own_stack(access.local)).take(most);
    let mix = |hash: u64, word: usize| (hash.rotate_left(23) ^ word as u64).wrapping_mul(SCATTER);
    let traits = (site.kind.0 as usize) << 16 | usize::from(site.size) << 1 | usize::from(site.in_interrupt);
    (site.hash, site.depth) =
        frames().fold((mix(mix(1, site.pc), traits), 0), |(hash, depth), (_, pc)| (mix(hash, pc), depth + 1));
    let chain = &CHAINS[(site.hash >> 49) as usize];
    site.next = chain.load(Acquire);
    let mut number = site.next;
    while let Some(known) = get(number) {
        if known.hash == site.hash {
            return Some(number);
        }
        number = known.next;
    }
    let grown = |count: u32| Some(count + 1).filter(|&count| (count as usize) < SITES);
    let number = COUNT.fetch_update(Relaxed, Relaxed, grown).ok()? + 1;
    let depth = usize::from(site.depth);
    let place = arena.take(size_of::<Site>() + depth * size_of::<Caller>())?.cast::<Site>();
    // SAFETY: fresh memory with room for the site and its callers.
    unsafe {
        place.write(Site { first_run_at: platform::ticks(), ..site });
        for (index, (at, pc)) in frames().take(depth).enumerate() {
            place.add(1).cast::<Caller>().add(index).write(Caller { distance: at - frame, pc });
        }
    }
    BY_NUMBER[number as usize].store(place.as_ptr(), Release);
    // A site that another thread adds at this moment drops out of the chain, and is stored again.
    chain.store(number, Release);
    // Release: the number goes into a shadow value by a relaxed store, and whoever finds it there looks it up.
    fence(Release);
    Some(number)
}
