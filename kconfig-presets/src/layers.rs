//! Settings from several sources, of which the later win.

use std::path::Path;

use crate::config::{Config, Setting};
use crate::options::{OPTIONS, Shape, condition};
use crate::{Error, PRESETS, suggestion, syntax};

#[derive(Clone, Debug)]
struct Given {
    setting: Setting,
    /// A value from a built-in preset is dropped if the user turns off an option that it depends on.
    built_in: bool,
}

#[derive(Clone, Debug)]
pub struct Layers {
    preset: String,
    given: Vec<Option<Given>>,
}

impl Layers {
    /// Starts from a built-in preset, or from a file relative to `directory`.
    pub fn preset(name: &str, directory: &Path) -> Result<Self, Error> {
        if let Some((_, text)) = PRESETS.iter().find(|(known, _)| *known == name) {
            let mut layers = Self::from_text(name, text, |_| format!("preset {name}"))?;
            layers.given.iter_mut().flatten().for_each(|given| given.built_in = true);
            return Ok(layers);
        }
        let path = directory.join(name);
        if !path.exists() {
            let names = PRESETS.map(|(name, _)| name);
            let hint = suggestion(name, names);
            return Err(Error(format!(
                "`{name}` is neither a file nor a preset ({}){hint}",
                names.join(", ")
            )));
        }
        let layers =
            Self::from_text(name, &syntax::read_text(&path)?, |line| format!("{}:{line}", path.display()))?;
        // An empty or wrong file would quietly choose the lenient defaults.
        if layers.given.iter().all(Option::is_none) {
            return Err(Error::at(path.display(), "this preset sets no KCSAN option"));
        }
        Ok(layers)
    }

    /// `origin` describes where a line is, for error messages.
    pub fn from_text(preset: &str, text: &str, origin: impl Fn(usize) -> String) -> Result<Self, Error> {
        let mut layers = Self { preset: preset.into(), given: vec![None; OPTIONS.len()] };
        for (number, line) in (1..).zip(text.lines()) {
            match syntax::line(line).map_err(|message| Error::at(origin(number), message))? {
                Some((name, value)) if !syntax::is_foreign(name) => {
                    layers.set(name, value, &origin(number))?
                }
                _ => {}
            }
        }
        Ok(layers)
    }

    pub fn set(&mut self, name: &str, value: &str, origin: &str) -> Result<(), Error> {
        let key = syntax::key(name).map_err(|message| Error::at(origin, message))?;
        let value = key.definition().parse(value).map_err(|message| Error::at(origin, message))?;
        self.given[key as usize] =
            Some(Given { setting: Setting { value, origin: origin.into() }, built_in: false });
        Ok(())
    }

    /// Takes `NAME=VALUE`.
    pub fn assign(&mut self, assignment: &str, origin: &str) -> Result<(), Error> {
        let (name, value) = syntax::assignment(assignment).map_err(|message| Error::at(origin, message))?;
        self.set(name, value, origin)
    }

    /// Takes the assignments in `KCSAN_OPTIONS`, which spaces, commas or colons separate.
    pub fn environment(&mut self) -> Result<(), Error> {
        const VARIABLE: &str = "KCSAN_OPTIONS";
        let text = std::env::var_os(VARIABLE).unwrap_or_default();
        let text = text.to_string_lossy().split('=').map(str::trim).collect::<Vec<_>>().join("=");
        let mut assignments =
            text.split(|c: char| c.is_whitespace() || c == ',' || c == ':').filter(|word| !word.is_empty());
        assignments.try_for_each(|assignment| self.assign(assignment, VARIABLE))
    }

    /// Reads what [`Config::describe`] wrote, as a preset that later settings may override.
    pub fn from_description(preset: &str, text: &str) -> Result<Self, Error> {
        let mut layers = Self::from_text(preset, text, |_| "the build".into())?;
        layers.given.iter_mut().flatten().for_each(|given| given.built_in = true);
        Ok(layers)
    }

    pub fn resolve(self) -> Result<Config, Error> {
        let mut config = Config { preset: self.preset, settings: Vec::new() };
        for (option, given) in OPTIONS.iter().zip(self.given) {
            let unmet = option.needs.filter(|&(key, on)| config.flag(key) != on);
            let setting = match (given, unmet) {
                (Some(Given { setting, built_in: false }), Some(needed)) if setting.value != 0 => {
                    let (found, source) =
                        (condition((needed.0, !needed.1)), &config.settings[needed.0 as usize].origin);
                    let message =
                        format!("{}=y needs {}, but {found} ({source})", option.name, condition(needed));
                    return Err(Error::at(setting.origin, message));
                }
                (Some(Given { setting, .. }), _) if unmet.is_none() || setting.value == 0 => setting,
                (_, Some(needed)) => Setting { value: 0, origin: format!("needs {}", condition(needed)) },
                (_, None) => {
                    let value = match option.shape {
                        Shape::Switch(on) => on.into(),
                        Shape::Follows(key, on) => (config.flag(key) == on).into(),
                        Shape::Number { default, .. } => default,
                    };
                    Setting { value, origin: "default".into() }
                }
            };
            config.settings.push(setting);
        }
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::Key;

    fn read(text: &str) -> Result<Config, String> {
        Layers::from_text("a", text, |line| format!("a:{line}"))
            .and_then(Layers::resolve)
            .map_err(|error| error.to_string())
    }

    fn values(config: &Config) -> Vec<u32> {
        config.settings.iter().map(|setting| setting.value).collect()
    }

    #[test]
    fn a_fragment_of_a_kernel_config_is_read() {
        let fragment = "CONFIG_HAVE_ARCH_KCSAN=y\nCONFIG_KCSAN=y\nCONFIG_KCSAN_KUNIT_TEST=m\nCONFIG_KASAN_VERBOSE=y\n\
            CONFIG_CMDLINE=\"a#b\"\n#\n# CONFIG_KCSAN_SELFTEST is not set\n CONFIG_KCSAN_SKIP_WATCH = 7 \r\n";
        let config = read(fragment).unwrap();
        assert_eq!(
            (config.flag(Key::Selftest), config.flag(Key::Verbose), config.number(Key::SkipWatch)),
            (false, false, 7)
        );
    }

    #[test]
    fn mistakes_are_refused_with_their_line() {
        let cases = [
            (
                "\nCONFIG_KCSAN_SKIP_WACH=1",
                "a:2: unknown option `CONFIG_KCSAN_SKIP_WACH`; did you mean `KCSAN_SKIP_WATCH`?",
            ),
            (
                "CONFIG_KSCAN_STRICT=y",
                "a:1: unknown option `CONFIG_KSCAN_STRICT`; did you mean `KCSAN_STRICT`?",
            ),
            ("KCSAN_NUM_WATCHPOINTS=0", "a:1: KCSAN_NUM_WATCHPOINTS takes a number from 1 to 1024, not `0`"),
            ("KCSAN_STRICT=m", "a:1: KCSAN_STRICT takes y or n, not `m`"),
            ("KCSAN_STRICT", "a:1: expected NAME=VALUE, found `KCSAN_STRICT`"),
            (
                "KCSAN_IGNORE_ATOMICS=y\nKCSAN_STRICT=y",
                "a:1: KCSAN_IGNORE_ATOMICS=y needs KCSAN_STRICT=n, but KCSAN_STRICT=y (a:2)",
            ),
        ];
        for (text, message) in cases {
            assert_eq!(read(text).unwrap_err(), message);
        }
    }

    #[test]
    fn a_file_that_sets_nothing_is_refused() {
        let error = Layers::preset("null", Path::new("/dev")).unwrap_err();
        assert_eq!(error.to_string(), "/dev/null: this preset sets no KCSAN option");
    }

    #[test]
    fn a_built_in_choice_gives_way_to_a_later_setting() {
        let mut layers = Layers::preset("permissive", Path::new("")).unwrap();
        layers.assign("KCSAN_STRICT=y", "--set").unwrap();
        let config = layers.resolve().unwrap();
        assert_eq!(
            [Key::Permissive, Key::ValueChangeOnly, Key::WeakMemory].map(|key| config.flag(key)),
            [false, false, true]
        );
    }

    #[test]
    fn whatever_is_accepted_meets_its_dependencies_and_reads_back_the_same() {
        let (mut random, mut accepted) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..3000 {
            let mut text = String::new();
            for _ in 0..random.random_range(0..5) {
                let value = ["y", "n", "0", "1", "1", "99999999999", "é"].choose(&mut random).unwrap();
                let mut line: Vec<char> =
                    format!("CONFIG_{}={value}", OPTIONS.choose(&mut random).unwrap().name).chars().collect();
                if random.random_ratio(1, 8) {
                    line.insert(
                        random.random_range(0..line.len()),
                        *['#', '=', ' ', '"', '\u{1f980}'].choose(&mut random).unwrap(),
                    );
                }
                text.extend(line.into_iter().chain(['\n']));
            }
            match read(&text) {
                Ok(config) => {
                    accepted += 1;
                    let met = |option: &crate::options::Definition| {
                        option.needs.is_none_or(|(key, on)| config.flag(key) == on)
                    };
                    assert!(OPTIONS.iter().all(|option| !config.flag(option.key) || met(option)), "{text}");
                    assert_eq!(values(&read(&config.describe()).unwrap()), values(&config));
                }
                Err(message) => assert!(message.starts_with("a:"), "{message}"),
            }
        }
        assert!(accepted > 500);
    }
}
