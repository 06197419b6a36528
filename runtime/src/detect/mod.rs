//! The detectors, and the delays that help them.

linked_modules!(order patch sampler stress waiting witness);

pub mod watch;
