//! ThreadSanitizer's annotations, which C code calls when it sees that it is instrumented.
//!
//! They are weak symbols, because some libraries bring their own.

use core::arch::global_asm;

use super::annotations::{__kcsan_data_racy, __kcsan_disable_current, __kcsan_enable_current};
use super::locks;
use crate::detect::order;
use crate::platform::jump;
use crate::state::thread;

extern "C" fn acquire(address: usize) {
    locks::acquire(address);
}

extern "C" fn release(address: usize) {
    locks::release(address);
}

extern "C" fn happens_after(_file: usize, _line: usize, address: usize) {
    acquire(address);
}

extern "C" fn happens_before(_file: usize, _line: usize, address: usize) {
    release(address);
}

extern "C" fn benign_byte(_file: usize, _line: usize, address: usize) {
    __kcsan_data_racy(address, 1);
}

extern "C" fn benign_range(_file: usize, _line: usize, address: usize, size: usize) {
    __kcsan_data_racy(address, size);
}

/// Between a lock's `pre` and `post` calls lies its own implementation, which is not to be checked.
extern "C" fn before_unlock(lock: usize) -> usize {
    release(lock);
    __kcsan_disable_current();
    0
}

extern "C" fn after_lock(lock: usize) {
    __kcsan_enable_current();
    acquire(lock);
}

/// A handle that is not null. Watchpoints need no identity for a fiber or a tag.
extern "C" fn any_handle() -> usize {
    1
}

extern "C" fn switch_fiber() {
    order::enter_uninstrumented(thread::local());
}

extern "C" fn nothing() -> usize {
    0
}

macro_rules! weak_aliases {
    ($($target:ident: $($name:literal)*;)*) => {$(
        global_asm!(
            ".pushsection .text",
            ".subsection 0",
            $(concat!(".weak ", $name, "\n.type ", $name, ",@function\n", $name, ":"),)*
            jump!(),
            ".popsection",
            sym $target,
        );
    )*};
}

weak_aliases! {
    acquire: "__tsan_acquire";
    release: "__tsan_release";
    happens_after: "AnnotateHappensAfter" "WTFAnnotateHappensAfter" "AnnotateRWLockAcquired" "AnnotateCondVarWait";
    happens_before: "AnnotateHappensBefore" "WTFAnnotateHappensBefore" "AnnotateRWLockReleased"
        "AnnotateCondVarSignal" "AnnotateCondVarSignalAll";
    benign_byte: "AnnotateBenignRace" "AnnotateExpectRace";
    benign_range: "AnnotateBenignRaceSized" "WTFAnnotateBenignRaceSized";
    __kcsan_disable_current: "__tsan_ignore_thread_begin" "AnnotateIgnoreReadsBegin" "AnnotateIgnoreWritesBegin"
        "__tsan_mutex_pre_lock" "__tsan_mutex_pre_signal" "__tsan_mutex_post_divert";
    __kcsan_enable_current: "__tsan_ignore_thread_end" "AnnotateIgnoreReadsEnd" "AnnotateIgnoreWritesEnd"
        "__tsan_mutex_post_unlock" "__tsan_mutex_post_signal" "__tsan_mutex_pre_divert";
    before_unlock: "__tsan_mutex_pre_unlock";
    after_lock: "__tsan_mutex_post_lock";
    any_handle: "__tsan_create_fiber" "__tsan_get_current_fiber" "__tsan_external_register_tag";
    switch_fiber: "__tsan_switch_to_fiber";
    nothing: "__tsan_mutex_create" "__tsan_mutex_destroy" "__tsan_destroy_fiber" "__tsan_set_fiber_name"
        "__tsan_flush_memory" "__tsan_check_no_mutexes_held" "__tsan_external_register_header"
        "__tsan_external_assign_tag" "__tsan_external_read" "__tsan_external_write"
        "AnnotateRWLockCreate" "AnnotateRWLockCreateStatic" "AnnotateRWLockDestroy" "AnnotateIgnoreSyncBegin"
        "AnnotateIgnoreSyncEnd" "AnnotateEnableRaceDetection" "AnnotateThreadName" "AnnotateNewMemory"
        "AnnotateNoOp" "AnnotateFlushState" "AnnotateFlushExpectedRaces" "AnnotateTraceMemory"
        "AnnotateMemoryIsInitialized" "AnnotateMemoryIsUninitialized" "AnnotatePublishMemoryRange"
        "AnnotateUnpublishMemoryRange" "AnnotateMutexIsUsedAsCondVar" "AnnotateMutexIsNotPHB"
        "AnnotatePCQCreate" "AnnotatePCQDestroy" "AnnotatePCQPut" "AnnotatePCQGet";
}
