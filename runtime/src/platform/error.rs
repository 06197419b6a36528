//! Values of `errno`.

pub const TRY_AGAIN: i32 = 11;
pub const TIMED_OUT: i32 = 110;
