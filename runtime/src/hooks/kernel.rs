//! Brackets a system call with its releases and acquires. Each function here calls `real` once.

use core::ffi::c_int;

use super::scheduled::{as_step, io};
use crate::detect::order;
use crate::platform::File;
pub(super) use crate::state::clocks::Use;
use crate::state::clocks::{KernelObject, keys};
use crate::state::descriptors::{self, Descriptor};
use crate::state::thread;
use crate::{dispatch, schedule};

/// Only the low half of an `int` means anything, and no call returns a count that does not fit in one.
pub(super) fn has_failed(result: usize) -> bool {
    (result as c_int) < 0
}

pub(super) fn file(descriptor: usize) -> File {
    File(descriptor as u32 as usize)
}

/// Lets the scheduler switch threads, before a call that does not block.
#[inline(always)]
pub(super) fn step() {
    if !order::is_exempt(thread::local()) {
        io::before_call();
    }
}

/// `object` is asked again after the call, since another process may have got the object meanwhile.
#[inline(always)]
fn call(object: impl Fn() -> Option<KernelObject>, usage: Use, real: impl FnOnce() -> usize) -> usize {
    if let Some(object) = object().filter(|_| order::is_on() && usage != Use::Inspect) {
        dispatch::enter(|_, local| order::before_call(local, object, usage));
    }
    let result = real();
    as_step(0, |_| schedule::note_system_call());
    let usage = if has_failed(result) { Use::Inspect } else { usage };
    if let Some(object) = object().filter(|_| order::is_on() && usage != Use::Close) {
        dispatch::enter(|_, local| order::after_call(local, object, usage));
    }
    result
}

#[inline(always)]
pub(super) fn on_descriptor(descriptor: usize, usage: Use, real: impl FnOnce() -> usize) -> usize {
    let descriptor = order::is_on().then(|| Descriptor::identify(file(descriptor)));
    call(|| descriptor?.object(), usage, real)
}

pub(super) fn on_paths(usage: Use, real: impl FnOnce() -> usize) -> usize {
    call(|| Some(descriptors::paths()), usage, real)
}

/// For a call that may learn of any object, and that changes no private one.
#[inline(always)]
pub(super) fn on_unknown(usage: Use, real: impl FnOnce() -> usize) -> usize {
    call(|| Some(KernelObject::UNKNOWN), usage, real)
}

/// A program may keep data in a table by descriptor, so a number passes from its old owner to the new.
pub(super) fn close(descriptor: usize, real: impl FnOnce() -> usize) -> usize {
    let identified = Descriptor::identify(file(descriptor));
    dispatch::enter(|_, local| order::release(local, keys::descriptor(descriptor as u32)));
    call(|| identified.object().or(Some(KernelObject::UNKNOWN)), Use::Close, real)
}

/// Takes over the descriptor that a call has returned. A failure may show that others hold too many.
pub(super) fn opened(result: usize) -> usize {
    if has_failed(result) {
        return on_unknown(Use::Inspect, || result);
    }
    if order::is_on() {
        dispatch::enter(|_, local| order::acquire(local, keys::descriptor(result as u32)));
    }
    result
}

/// For `connect`, or with no `socket` for `accept`.
#[inline(always)]
pub(super) fn connect(socket: Option<usize>, real: impl FnOnce() -> usize) -> usize {
    let generation = descriptors::generation();
    let result = on_unknown(Use::Change, real);
    let end = socket.unwrap_or_else(|| opened(result));
    if order::is_on() && !has_failed(end) {
        descriptors::note_connection(file(end), socket.is_none(), generation);
    }
    result
}

/// Precedes a call after which another process runs with our descriptors.
#[inline(always)]
pub(super) fn before_child() {
    step();
    as_step(0, |_| schedule::note_child());
    descriptors::expose_all();
    on_unknown(Use::Change, || 0);
}
