//! The options of `cargo kcsan`, its presets, and the reader of their `.config` syntax.

mod config;
mod error;
mod layers;
mod options;
mod syntax;

pub use config::Config;
pub use error::{Error, suggestion};
pub use layers::Layers;
pub use options::{Key, help, markdown};
pub use syntax::{MAX_FILE_BYTES, read_text};

pub const DEFAULT_PRESET: &str = "strict";

/// The built-in presets and their text.
pub const PRESETS: [(&str, &str); 4] = [
    ("strict", include_str!("../presets/strict.config")),
    ("weak-memory", include_str!("../presets/weak-memory.config")),
    ("permissive", include_str!("../presets/permissive.config")),
    ("kernel", include_str!("../presets/kernel.config")),
];
