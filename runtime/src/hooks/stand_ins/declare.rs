//! What a list of stand-ins is made of.

/// None takes more than six words. Only the low half of an `int` means anything.
type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize;

#[derive(Clone, Copy)]
pub(super) struct StandIn {
    /// Null if the program does not have it.
    pub(super) original: Function,
    pub(super) ours: Function,
}

/// Declares a function as a weak symbol, in a module of the given name.
macro_rules! weak {
    ($module:ident $name:ident) => {
        #[allow(non_snake_case, clashing_extern_declarations)]
        mod $module {
            core::arch::global_asm!(concat!(".weak ", stringify!($name)));

            unsafe extern "C" {
                #[link_name = stringify!($name)]
                pub fn original(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize;
            }
        }
    };
}

/// Functions that order nothing, call nothing back and allocate nothing stand for themselves.
macro_rules! quiet {
    ($($name:ident)*) => {
        &[$({
            super::declare::weak!($name $name);
            StandIn { original: $name::original, ours: $name::original }
        }),*]
    };
}

/// A stand-in for each name before the arguments. In its body, `$real()` makes the call. The body comes
/// `after` a call of `$first`, if that is given.
macro_rules! stand_ins {
    ($real:ident; $($rest:tt)*) => { stand_ins!($real, after || (); $($rest)*) };
    ($real:ident, after $first:expr; $($($name:ident)+ [$($argument:pat),*] => $body:expr;)*) => {
        &[$(stand_ins!(@each $real $first, [$($name)+] [$($argument,)* ..] $body)),*]
    };
    (@each $real:ident $first:expr, [$($name:ident)+] $arguments:tt $body:expr) => {
        &[$({
            super::declare::weak!($name $name);
            unsafe extern "C" fn ours(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
                let $arguments = [a, b, c, d, e, f];
                $first();
                // SAFETY: the program's own call. A body touches only what that call does.
                unsafe {
                    #[allow(unused_variables)]
                    let $real = || $name::original(a, b, c, d, e, f);
                    $body
                }
            }
            StandIn { original: $name::original, ours }
        }),+]
    };
}

pub(super) use {quiet, stand_ins, weak};
