//! What the process and each of its threads remember.

linked_modules!(access excuse identity lives peer repeats session sites stack targets thread track);

pub mod clocks;
pub mod shadow;
