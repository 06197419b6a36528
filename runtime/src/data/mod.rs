//! Plain data that knows nothing of threads.

linked_modules!(dice zeroed);

pub mod arena;
pub mod hash;
pub mod span;
pub mod trace;
