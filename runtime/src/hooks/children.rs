//! Notes the programs that a test starts, so that their races are the test's, and so that those which
//! never join the session can be named as unchecked.

use core::ffi::{CStr, c_char, c_int};

use super::kernel;
use super::scheduled::as_step;
use crate::state::session::Session;
use crate::state::thread;
use crate::{platform, schedule};

/// # Safety
/// `program` is a string.
unsafe fn note(process: u32, program: *const c_char) {
    if let Some(session) = Session::get().filter(|session| session.harness != 0) {
        let owner = thread::local().root_name();
        session.registry.add_concurrent(&owner);
        // SAFETY: by the contract.
        session.registry.add_child(process, unsafe { CStr::from_ptr(program) }.to_bytes(), owner);
    }
}

macro_rules! spawn_wrappers {
    ($($name:literal)*) => {$(
        const _: () = {
            // It passes pointers on as words.
            #[allow(clashing_extern_declarations)]
            unsafe extern "C" {
                #[link_name = concat!("__real_", $name)]
                fn real(child: *mut u32, program: *const c_char, a: usize, b: usize, c: usize, d: usize) -> c_int;
            }

            #[unsafe(export_name = concat!("__wrap_", $name))]
            unsafe extern "C" fn wrapper(child: *mut u32, program: *const c_char, a: usize, b: usize, c: usize, d: usize) -> c_int {
                let mut own = 0;
                let child = if child.is_null() { &raw mut own } else { child };
                // SAFETY: the program's own call and pointers.
                unsafe {
                    kernel::before_child();
                    let error = real(child, program, a, b, c, d);
                    // It has waited for the child's `exec`, and for none of our threads.
                    as_step(0, |_| schedule::note_system_call());
                    if error == 0 {
                        note(*child, program);
                    }
                    error
                }
            }
        };
    )*};
}

spawn_wrappers!("posix_spawn" "posix_spawnp");

macro_rules! exec_wrappers {
    ($($name:literal ($($argument:ident),*))*) => {$(
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real_", $name)]
                fn real(program: *const c_char, $($argument: usize),*) -> c_int;
            }

            #[unsafe(export_name = concat!("__wrap_", $name))]
            unsafe extern "C" fn wrapper(program: *const c_char, $($argument: usize),*) -> c_int {
                // SAFETY: the program's own call and pointers.
                unsafe {
                    note(platform::process_id(), program);
                    kernel::before_child();
                    real(program, $($argument),*)
                }
            }
        };
    )*};
}

exec_wrappers!("execv" (arguments) "execvp" (arguments) "execve" (arguments, environment));
