//! Every option's final value.

use std::fmt::Write;
use std::path::Path;

use crate::options::{Key, OPTIONS};

#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub(crate) value: u32,
    pub(crate) origin: String,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) preset: String,
    /// In the order of [`Key`].
    pub(crate) settings: Vec<Setting>,
}

impl Config {
    pub fn flag(&self, key: Key) -> bool {
        self.number(key) != 0
    }

    pub fn number(&self, key: Key) -> u32 {
        self.settings[key as usize].value
    }

    /// The preset as the user named it.
    pub fn preset(&self) -> &str {
        &self.preset
    }

    /// The same without a file's directory and extension.
    pub fn preset_name(&self) -> &str {
        let stem = Path::new(&self.preset).file_stem().and_then(|stem| stem.to_str());
        stem.unwrap_or(&self.preset).trim_start_matches('.')
    }

    /// Each value and where it came from. The text is itself a preset.
    pub fn describe(&self) -> String {
        OPTIONS.iter().zip(&self.settings).fold(String::new(), |mut text, (option, setting)| {
            let assignment = format!("CONFIG_{}={}", option.name, option.show(setting.value));
            _ = writeln!(text, "{assignment:44} # {}", setting.origin.replace(char::is_control, " "));
            text
        })
    }
}
