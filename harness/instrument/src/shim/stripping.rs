//! Keeps the linker from stripping the symbols and debug information that reports need.

const OPTIONS: [&str; 7] = ["-s", "-x", "-S", "--strip-all", "--strip-debug", "--discard-all", "-strip-all"];

/// Returns an argument of a C compiler without its requests to strip, or `None` if nothing is left.
/// `previous` is the argument before it.
fn keep_symbols(previous: &str, argument: &str) -> Option<String> {
    match argument.strip_prefix("-Wl,") {
        Some(list) => {
            let kept: Vec<&str> = list.split(',').filter(|option| !OPTIONS.contains(option)).collect();
            (!kept.is_empty()).then(|| format!("-Wl,{}", kept.join(",")))
        }
        // `-Xlinker` needs some value, and the linker ignores this one.
        None if previous == "-Xlinker" && OPTIONS.contains(&argument) => Some("-g".into()),
        None => (argument != "-s").then(|| argument.into()),
    }
}

/// Filters the arguments that go to a C compiler, one at a time.
#[derive(Default)]
pub struct Filter {
    previous: String,
}

impl Filter {
    pub fn for_compiler(&mut self, argument: &str) -> Option<String> {
        keep_symbols(&std::mem::replace(&mut self.previous, argument.into()), argument)
    }

    /// Returns an argument of rustc without its requests to strip.
    pub fn for_rustc(&mut self, argument: &str) -> String {
        let is_link_option = |(name, _): &(&str, &str)| {
            let name = ["-C", "--codegen="].iter().find_map(|flag| name.strip_prefix(flag)).unwrap_or(name);
            ["link-arg", "link-args"].contains(&&*name.replace('_', "-"))
        };
        let start = if argument.starts_with("--codegen=") { "--codegen=".len() } else { 0 };
        let option =
            argument[start..].find('=').map(|at| (&argument[..start + at], &argument[start + at + 1..]));
        let Some((name, value)) = option.filter(is_link_option) else { return argument.into() };
        let words = if name.ends_with('s') { value.split_whitespace().collect() } else { vec![value] };
        let kept: Vec<String> = words.into_iter().filter_map(|word| self.for_compiler(word)).collect();
        // The option may follow a `-C`, so it has to stay.
        format!("{name}={}", if kept.is_empty() { "-g".into() } else { kept.join(" ") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_strip_is_taken_out() {
        let mut filter = Filter::default();
        for (given, kept) in [
            ("-Clink-arg=-s", "-Clink-arg=-g"),
            ("link-args=-Wl,--strip-all,-O1 -s -lm", "link-args=-Wl,-O1 -lm"),
            ("--codegen=link_arg=-Wl,-S", "--codegen=link_arg=-g"),
            ("-Clink-arg=-Xlinker", "-Clink-arg=-Xlinker"),
            ("-Clink-arg=--strip-debug", "-Clink-arg=-g"),
            ("-Clink-arg=a -s.o", "-Clink-arg=a -s.o"),
            ("--cfg=link-arg=-s", "--cfg=link-arg=-s"),
        ] {
            assert_eq!(filter.for_rustc(given), kept);
        }
    }
}
