//! The proof by witness.
//!
//! A watcher arms a slot and stalls *before* its access. A partner finds the slot *before* its own.
//! Neither access has happened, and neither thread synchronises before it does, so nothing can order
//! the two: a hit is a data race under any memory model.
//!
//! The partner logs the race at once, so a crash that the race itself causes loses nothing.

linked_modules!(hit scope stall table value);

mod slot;
