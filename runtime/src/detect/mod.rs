//! The detectors, and the delays that help them.

linked_modules!(patch sampler scout stress watch weak witness);

mod slot;
