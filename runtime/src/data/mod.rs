//! Plain data that knows nothing of threads.

linked_modules!(random zeroed);

pub mod arena;
pub mod hash;
pub mod shadow_value;
pub mod span;
