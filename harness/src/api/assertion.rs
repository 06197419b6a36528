//! An insta assertion on races.

use std::collections::BTreeMap;

use crate::model::{Identity, Race};

/// Asserts that races match an [insta](https://insta.rs) snapshot, which `cargo insta review` updates.
///
/// It needs the `insta` feature, and takes what `insta::assert_snapshot!` takes, with a slice or vector
/// of [`Race`] as the value. Each race is [normalised](Race::normalized), and their order does not count.
///
/// ```no_run
/// let outcome = kcsan_harness::Harness::new().manifest_path("tests/racy/Cargo.toml").test()?;
/// kcsan_harness::assert_races_snapshot!(outcome.races);
/// kcsan_harness::assert_races_snapshot!("by_name", outcome.races);
/// kcsan_harness::assert_races_snapshot!(outcome.suppressed, @"no races");
/// # Ok::<(), anyhow::Error>(())
/// ```
#[macro_export]
macro_rules! assert_races_snapshot {
    ($races:expr, @$snapshot:literal $(,)?) => {
        $crate::__insta::assert_snapshot!($crate::__insta::normalized(&$races), stringify!($races), @$snapshot)
    };
    ($name:expr, $races:expr $(,)?) => {
        $crate::__insta::assert_snapshot!($name, $crate::__insta::normalized(&$races), stringify!($races))
    };
    ($races:expr $(,)?) => {
        $crate::assert_races_snapshot!(::core::option::Option::None::<&str>, $races)
    };
}

pub fn normalized(races: &[Race]) -> String {
    let by_identity: BTreeMap<Identity, &Race> =
        races.iter().map(|race| (Identity::of(race), race)).collect();
    // A race may also show with one side only. That is up to chance, so such a copy is left out.
    let whole =
        by_identity.iter().filter(|(half, _)| !by_identity.keys().any(|whole| half.is_half_of(whole)));
    let texts: Vec<String> = whole.map(|(_, race)| race.normalized()).collect();
    if texts.is_empty() { "no races".into() } else { texts.join("\n\n") }
}

#[cfg(test)]
mod tests {
    use crate::model::samples::race;

    #[test]
    fn order_repeats_and_halves_do_not_count() {
        let mut half = race("a", &[]);
        half.accesses.truncate(1);
        let races = vec![race("b", &["one"]), half, race("a", &[]), race("b", &["two"])];
        assert_races_snapshot!(races, @r"
        data-race in a::read / a::write
          a::read: cell.get()
          a::write: cell.set(1);

        data-race in b::read / b::write
          b::read: cell.get()
          b::write: cell.set(1);
        ");
        assert_races_snapshot!(races[..0], @"no races");
    }
}
