//! What the process and each of its threads remember.

linked_modules!(access benign blocks descriptors identity past_threads thread_info repeats session sites stack targets thread thread_state);

pub mod acquisitions;
pub mod clocks;
pub mod shadow;
