//! Options and presets.
