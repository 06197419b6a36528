//! A function's name without what varies between instances, mangling schemes and builds.

/// `<a::B<T> as c::D>::f::{{closure}}` becomes `<a::B as c::D>::f`.
pub(crate) fn plain(name: &str) -> String {
    let mut path: Vec<String> = Vec::new();
    for segment in split_outside_brackets(name, "::") {
        let bracketed = segment.strip_prefix('<').and_then(|rest| rest.strip_suffix('>'));
        match bracketed.map(|inner| (inner, inner.strip_prefix("impl "))) {
            Some((_, Some(implementation))) => {
                path = vec![qualified(split_outside_brackets(implementation, " for ").into_iter().rev())];
            }
            Some((inner, None)) if path.is_empty() => {
                path.push(qualified(split_outside_brackets(inner, " as ")))
            }
            Some(_) => {}
            None if segment.starts_with('{') || segment.starts_with("_doctest_main_") => {}
            None => path.push(without_arguments(segment).to_owned()),
        }
    }
    path.join("::")
}

/// `<a::B<u8>>::f::<i8>` becomes `a::B<u8>::f`, as people write it and search for it.
pub(crate) fn readable(name: &str) -> String {
    let mut segments = split_outside_brackets(name, "::");
    let is_path = |owner: &&str| {
        split_outside_brackets(owner, " ").len() == 1 && split_outside_brackets(owner, "::").len() > 1
    };
    let owner = segments[0].strip_prefix('<').and_then(|rest| rest.strip_suffix('>'));
    let owner = owner.filter(|owner| owner.starts_with(char::is_alphabetic)).filter(is_path);
    let first = owner.unwrap_or(segments[0]);
    segments.remove(0);
    segments.retain(|segment| !segment.starts_with('<') || segment.starts_with("<impl "));
    [first].into_iter().chain(segments).collect::<Vec<_>>().join("::")
}

/// Whether `entry`, as a user would write it, is the whole name of `function` or its last segments.
pub(crate) fn is_named(function: &str, entry: &str) -> bool {
    let (function, entry) = (plain(function), plain(entry));
    let without_trait = function.strip_prefix('<').and_then(|rest| {
        let (owner, rest) = rest.split_once(" as ")?;
        Some(format!("{owner}{}", rest.split_once('>')?.1))
    });
    let ends_with_entry =
        |name: &String| name.strip_suffix(&entry).is_some_and(|rest| rest.is_empty() || rest.ends_with("::"));
    [function].iter().chain(&without_trait).any(ends_with_entry)
}

/// `parts` holds a type, and perhaps its trait.
fn qualified<'a>(parts: impl IntoIterator<Item = &'a str>) -> String {
    match &parts.into_iter().map(plain).collect::<Vec<_>>()[..] {
        [owner, implemented] => format!("<{owner} as {implemented}>"),
        other => other.join(" "),
    }
}

/// Cuts off generic arguments, and the parameters of a C++ function.
fn without_arguments(segment: &str) -> &str {
    segment.find(['<', '(']).filter(|&at| at > 0).map_or(segment, |at| &segment[..at])
}

fn split_outside_brackets<'a>(text: &'a str, separator: &str) -> Vec<&'a str> {
    let (mut parts, mut depth, mut start) = (Vec::new(), 0u32, 0);
    for (at, character) in text.char_indices() {
        match character {
            '<' | '(' | '[' | '{' => depth += 1,
            '>' if text[..at].ends_with('-') => {}
            '>' | ')' | ']' | '}' => depth = depth.saturating_sub(1),
            _ if depth == 0 && at >= start && text[at..].starts_with(separator) => {
                parts.push(&text[start..at]);
                start = at + separator.len();
            }
            _ => {}
        }
    }
    parts.push(&text[start..]);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_mangling_schemes_give_one_name() {
        let cases = [
            ("a::B<T>::f::{{closure}}", "<a::B<fn() -> u8>>::f::<i8>::{closure#0}", "a::B::f"),
            ("m::<impl c::D<T> for a::B>::f", "<a::B as c::D<u8>>::f", "<a::B as c::D>::f"),
            ("m::<impl a::B<T>>::f", "<a::B<u8>>::f", "a::B::f"),
            ("ns::Queue<int>::push(std::string const&)", "ns::Queue<long>::push()", "ns::Queue::push"),
        ];
        for (first, second, expected) in cases {
            assert_eq!((plain(first), plain(second)), (expected.into(), expected.into()));
        }
    }

    #[test]
    fn only_needless_brackets_go() {
        assert_eq!(readable("<a::B<u8, i8>>::f::<a::C>::{closure#0}"), "a::B<u8, i8>::f::{closure#0}");
        for name in ["<a::B as c::D>::f", "<*mut a::B>::read", "<u8>::max", "m::<impl a::B>::f", "main"] {
            assert_eq!(readable(name), name);
        }
    }

    #[test]
    fn an_entry_names_whole_segments() {
        let function = "<a::Queue<T> as core::ops::Drop>::drop::{{closure}}";
        assert!(
            ["drop", "Queue::drop", "a::Queue<T>::drop", function]
                .iter()
                .all(|entry| is_named(function, entry))
        );
        assert!(!["rop", "Queue", "b::Queue::drop"].iter().any(|entry| is_named(function, entry)));
    }
}
