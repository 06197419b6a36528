//! Cargo's own options, which go to cargo as they are.

/// Declares a group of options, and `words`, which spells them for cargo.
macro_rules! forwarded {
    ($group:ident $heading:literal { $($(#[$attribute:meta])* $field:ident: $type:ty,)* }) => {
        #[derive(Debug, clap::Args)]
        #[command(next_help_heading = $heading)]
        pub struct $group { $($(#[$attribute])* $field: $type,)* }

        impl $group {
            pub fn words(&self) -> Vec<String> {
                [$(self.$field.spell(&format!("--{}", stringify!($field).replace('_', "-")))),*].concat()
            }
        }
    };
}

trait Spell {
    fn spell(&self, flag: &str) -> Vec<String>;
}

impl Spell for bool {
    fn spell(&self, flag: &str) -> Vec<String> {
        u8::from(*self).spell(flag)
    }
}

impl Spell for u8 {
    fn spell(&self, flag: &str) -> Vec<String> {
        vec![flag.into(); usize::from(*self)]
    }
}

impl Spell for Vec<String> {
    fn spell(&self, flag: &str) -> Vec<String> {
        self.iter().map(|value| format!("{flag}={value}")).collect()
    }
}

impl Spell for Option<String> {
    fn spell(&self, flag: &str) -> Vec<String> {
        Vec::from_iter(self.clone()).spell(flag)
    }
}

/// The value of `-Z`, which has no long form.
#[derive(Clone, Debug)]
struct Unstable(String);

impl From<String> for Unstable {
    fn from(flag: String) -> Self {
        Self(flag)
    }
}

impl Spell for Vec<Unstable> {
    fn spell(&self, _: &str) -> Vec<String> {
        self.iter().map(|Unstable(flag)| format!("-Z{flag}")).collect()
    }
}

forwarded!(Manifest "Manifest Options" {
    /// Package to use
    #[arg(short, long, value_name = "SPEC")]
    package: Vec<String>,
    /// Path to Cargo.toml
    #[arg(long, value_name = "PATH")]
    manifest_path: Option<String>,
    /// Assert that Cargo.lock will remain unchanged
    #[arg(long)]
    locked: bool,
    /// Run without accessing the network
    #[arg(long)]
    offline: bool,
    /// Both --locked and --offline
    #[arg(long)]
    frozen: bool,
    /// Override a value of cargo's configuration
    #[arg(long, value_name = "KEY=VALUE|PATH")]
    config: Vec<String>,
    /// An unstable flag of cargo
    #[arg(short = 'Z', value_name = "FLAG")]
    unstable: Vec<Unstable>,
});

forwarded!(Compilation "Compilation Options" {
    /// Only this binary
    #[arg(long, value_name = "NAME")]
    bin: Vec<String>,
    /// Only this example
    #[arg(long, value_name = "NAME")]
    example: Vec<String>,
    /// Features to activate
    #[arg(short = 'F', long)]
    features: Vec<String>,
    /// Activate all features
    #[arg(long)]
    all_features: bool,
    /// Do not activate the `default` feature
    #[arg(long)]
    no_default_features: bool,
    /// Build with optimisations
    #[arg(short, long)]
    release: bool,
    /// Build for this target
    #[arg(long, value_name = "TRIPLE")]
    target: Vec<String>,
    /// Build under DIRECTORY/kcsan
    #[arg(long, value_name = "DIRECTORY")]
    target_dir: Option<String>,
    /// Ignore `rust-version` in packages
    #[arg(long)]
    ignore_rust_version: bool,
});

// Nextest gives these names other meanings.
forwarded!(CargoOnly "Compilation Options" {
    /// Build with this profile
    #[arg(long, value_name = "NAME", conflicts_with = "release")]
    profile: Option<String>,
    /// Number of parallel build jobs
    #[arg(short, long, value_name = "N", allow_negative_numbers = true)]
    jobs: Option<String>,
    /// The format of cargo's messages
    #[arg(long, value_name = "FORMAT")]
    message_format: Vec<String>,
    /// Write a report of the build's timing
    #[arg(long)]
    timings: bool,
    /// Print more of what cargo does
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
});

forwarded!(NextestOnly "Compilation Options" {
    /// Build with this profile
    #[arg(long, value_name = "NAME", conflicts_with = "release")]
    cargo_profile: Option<String>,
    /// Number of parallel build jobs
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    build_jobs: Option<String>,
});

// `cargo test` does not take this.
forwarded!(Building "Compilation Options" {
    /// Build as many crates as possible after one has failed
    #[arg(long)]
    keep_going: bool,
});

forwarded!(Selection "Selection of Packages and Targets" {
    /// All packages in the workspace
    #[arg(long, alias = "all")]
    workspace: bool,
    /// Leave out this package
    #[arg(long, value_name = "SPEC")]
    exclude: Vec<String>,
    /// Only the library
    #[arg(long)]
    lib: bool,
    /// All binaries
    #[arg(long)]
    bins: bool,
    /// All examples
    #[arg(long)]
    examples: bool,
    /// Only this test target
    #[arg(long, value_name = "NAME")]
    test: Vec<String>,
    /// All targets that have `test = true`
    #[arg(long)]
    tests: bool,
    /// Only this bench target
    #[arg(long, value_name = "NAME")]
    bench: Vec<String>,
    /// All targets that have `bench = true`
    #[arg(long)]
    benches: bool,
    /// All targets but doctests
    #[arg(long)]
    all_targets: bool,
});

forwarded!(Testing "Selection of Packages and Targets" {
    /// Only doctests
    #[arg(long)]
    doc: bool,
    /// Compile, but do not run
    #[arg(long)]
    no_run: bool,
    /// Accepted as in cargo. Every test runs in any case
    #[arg(long, hide = true)]
    no_fail_fast: bool,
});
