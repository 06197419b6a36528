//! What C++ code calls in libstdc++ all the time.

use core::ffi::c_void;

use super::declare::{StandIn, quiet, stand_ins};
use crate::hooks::scheduled::{locks as scheduled, time};
use crate::hooks::uninstrumented::{enter_uninstrumented, has_hooks};
use crate::hooks::{handles, locks, threads};
use crate::platform;

unsafe extern "C" {
    fn __wrap_malloc(size: usize) -> *mut c_void;
    fn __wrap_free(block: *mut c_void);
}

/// A program may replace any of the operators, and the library's own then call those.
pub fn allocator() -> &'static [&'static [StandIn]] {
    let operators = || ALLOCATOR.iter().copied().flatten().map(|known| known.original as usize);
    let is_standard = |(_, path): (usize, &[u8])| {
        path.rsplit(|&byte| byte == b'/').any(|name| name.starts_with(b"libstdc++.so"))
    };
    let is_untouched = operators().all(|operator| platform::module_of(operator).is_some_and(is_standard));
    if is_untouched { ALLOCATOR } else { &[] }
}

const ALLOCATOR: &[&[StandIn]] = stand_ins! { real;
    _Znwm _Znam [size] => match __wrap_malloc(size.max(1)) as usize {
        0 => {
            enter_uninstrumented();
            real()
        }
        block => block,
    };
    _ZdlPv _ZdlPvm _ZdaPv _ZdaPvm [block] => {
        __wrap_free(block as *mut c_void);
        0
    };
};

pub const ALL: &[&[StandIn]] = stand_ins! { real;
    // The guard of a function's static, whose first byte the program also loads itself.
    __cxa_guard_acquire [guard] => {
        // The library sets the second byte while a thread initialises the static.
        scheduled::await_initialisation(guard, || (guard as *const u8).add(1).read_volatile() != 0);
        let must_initialise = real();
        locks::acquire(guard);
        must_initialise
    };
    __cxa_guard_release __cxa_guard_abort [guard] => {
        locks::release(guard);
        real();
        scheduled::end_initialisation(guard);
        0
    };
    _ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE [condition, held] => {
        let lock = (held as *const usize).read();
        locks::while_unlocked(condition, lock, || (scheduled::condition_wait(condition, lock, 0).is_some() || real() != 0, 0).1)
    };
    _ZNSt18condition_variable10notify_oneEv [condition] => {
        scheduled::condition_signal(condition, 1);
        real()
    };
    _ZNSt18condition_variable10notify_allEv [condition] => {
        scheduled::condition_signal(condition, u32::MAX);
        real()
    };
    _ZNSt6chrono3_V212system_clock3nowEv [] => time::read_clock(0).map_or_else(real, |now| now as usize);
    _ZNSt6chrono3_V212steady_clock3nowEv [] => time::read_clock(1).map_or_else(real, |now| now as usize);
    // Where these two fail, the library tries again and throws.
    _ZNSt6thread15_M_start_threadESt10unique_ptrINS_6_StateESt14default_deleteIS1_EEPFvvE [handle, owner] => {
        let state = (owner as *const usize).read();
        let Methods { delete, run, .. } = **(state as *const &Methods);
        if has_hooks(run as usize)
            && has_hooks(delete as usize)
            && threads::__wrap_pthread_create(handle as *mut usize, 0, run_state, state) == 0
        {
            (owner as *mut usize).write(0);
            return 0;
        }
        enter_uninstrumented();
        real()
    };
    _ZNSt6thread4joinEv [thread] => {
        let handle = (thread as *const usize).read();
        if handle != 0 && handles::__wrap_pthread_join(handle, core::ptr::null_mut()) == 0 {
            (thread as *mut usize).write(0);
            return 0;
        }
        enter_uninstrumented();
        real()
    };
};

/// The virtual functions of a `std::thread::_State`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Methods {
    destroy: usize,
    delete: unsafe extern "C" fn(usize),
    run: unsafe extern "C" fn(usize),
}

/// Does what the library's routine does, which has no hooks.
unsafe extern "C" fn run_state(state: usize) -> usize {
    // SAFETY: the state has been handed to this thread.
    unsafe {
        let Methods { delete, run, .. } = **(state as *const &Methods);
        run(state);
        delete(state);
    }
    0
}

pub const QUIET: &[StandIn] = quiet! {
    _ZNSt6thread6_StateD2Ev
    _ZSt18_Rb_tree_incrementPSt18_Rb_tree_node_base
    _ZSt18_Rb_tree_incrementPKSt18_Rb_tree_node_base
    _ZSt18_Rb_tree_decrementPSt18_Rb_tree_node_base
    _ZSt18_Rb_tree_decrementPKSt18_Rb_tree_node_base
    _ZSt29_Rb_tree_insert_and_rebalancebPSt18_Rb_tree_node_baseS0_RS_
    _ZSt28_Rb_tree_rebalance_for_erasePSt18_Rb_tree_node_baseRS_
    _ZNSt8__detail15_List_node_base7_M_hookEPS0_
    _ZNSt8__detail15_List_node_base9_M_unhookEv
    _ZNKSt8__detail20_Prime_rehash_policy14_M_need_rehashEmmm
    _ZSt11_Hash_bytesPKvmm
    __dynamic_cast
};
