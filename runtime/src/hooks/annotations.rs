//! What the `kcsan` crate, `kcsan.h` and the harness's in-test races call.

use core::ffi::c_int;

use crate::data::span::Span;
use crate::detect::sampler;
use crate::detect::watch::scope;
use crate::dispatch;
use crate::platform::{self, Caller};
use crate::schedule;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::thread::{self, Context};
use crate::state::{benign, past_threads};
use crate::wire::schedule::Stop;
use crate::wire::{Header, Kind};

/// Unbalanced calls are the program's mistake, and must not wrap around.
pub(super) fn annotate(change: impl FnOnce(&mut Context)) {
    let local = thread::local();
    local.change_context(change);
    local.leave_fast_path();
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn __kcsan_disable_current() {
    annotate(|context| context.disable_depth = context.disable_depth.saturating_add(1));
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn __kcsan_enable_current() {
    annotate(|context| context.disable_depth = context.disable_depth.saturating_sub(1));
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_nestable_atomic_begin() {
    annotate(|context| context.atomic_depth = context.atomic_depth.saturating_add(1));
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_nestable_atomic_end() {
    annotate(|context| context.atomic_depth = context.atomic_depth.saturating_sub(1));
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_flat_atomic_begin() {
    annotate(|context| context.in_flat_atomic = true);
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_flat_atomic_end() {
    annotate(|context| context.in_flat_atomic = false);
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_atomic_next(count: c_int) {
    annotate(|context| context.atomic_next = count.max(0) as u32);
}

fn assertion_kind(no_reads: bool) -> Kind {
    Kind::ASSERT | if no_reads { Kind::WRITE } else { Kind::READ }
}

#[inline(always)]
fn check(address: usize, size: usize, kind: Kind) {
    if super::memory::needs_slow_path(address, size) {
        dispatch::plain(address, size, kind, platform::caller());
    }
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_assert_exclusive_writer(address: usize, size: usize) {
    check(address, size, assertion_kind(false));
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_assert_exclusive_access(address: usize, size: usize) {
    check(address, size, assertion_kind(true));
}

fn with_assertion<R>(span: Span, caller: Caller, action: impl FnOnce(Access) -> R) -> Option<R> {
    dispatch::enter(|session, local| action(Access::classified(session, local, caller, span)))
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_assert_exclusive_bits(address: usize, size: usize, mask: u64) {
    if mask != 0 && super::memory::needs_slow_path(address, size) {
        let span = Span { address, size, kind: assertion_kind(false) };
        with_assertion(span, platform::caller(), |access| dispatch::check(&Access { mask, ..access }));
    }
    annotate(|context| context.marked_address = address);
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_begin_scoped(address: usize, size: usize, no_reads: c_int) -> usize {
    let span = Span { address, size, kind: assertion_kind(no_reads != 0) };
    let begin = |access: Access| {
        dispatch::check(&access);
        let wanted = size != 0 && access.session.is_enabled() && !access.is_ignored();
        wanted.then(|| scope::begin_scope(&access)).flatten()
    };
    with_assertion(span, platform::caller(), begin).flatten().unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_end_scoped(token: usize) {
    dispatch::enter(|session, _| scope::end_scope(session, token));
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn __kcsan_data_racy(address: usize, size: usize) {
    benign::add_range(Span { address, size, kind: Kind::READ_WRITE });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __kcsan_control(command: *const u8, length: usize) -> c_int {
    // SAFETY: the caller passes that many bytes.
    let command = unsafe { core::slice::from_raw_parts(command, length) };
    let done = dispatch::enter(|session, local| {
        let result = session.control.execute(command);
        local.skip.set(sampler::next_skip(session, local));
        local.leave_fast_path();
        result
    });
    c_int::from(done != Some(Ok(())))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __kcsan_counter(name: *const u8, length: usize, value: *mut u64) -> c_int {
    // SAFETY: the caller passes that many bytes, and a place for the value.
    unsafe {
        let found = Session::get()
            .and_then(|session| session.control.value(core::slice::from_raw_parts(name, length)));
        found.inspect(|&found| value.write(found)).is_none().into()
    }
}

/// Marks the races of this thread and of those that it starts with `token`, or with 0 stops that.
/// Returns the session, in whose log the caller finds them.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_capture(token: u32) -> Option<&'static Header> {
    if schedule::is_on() {
        schedule::stop(Stop::CONTEST);
    }
    dispatch::enter(|session, local| {
        local.capture.set(token);
        past_threads::update(local);
        local.skip.set(sampler::next_skip(session, local));
        local.leave_fast_path();
        session.header()
    })
}
