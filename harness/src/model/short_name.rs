//! A function's name as a report shows it.

use crate::base::function_name::plain;

/// `<a::B<u8> as core::ops::Drop>::drop::{{closure}}` becomes `<a::B as Drop>::drop`.
pub(super) fn short(function: &str) -> String {
    let name = plain(function);
    // Without its brackets, a method of a raw pointer would read as one of the type that it points to.
    if let Some(pointer) = ["*mut ", "*const "].into_iter().find(|pointer| name.starts_with(pointer)) {
        return format!("<{pointer}T>::{}", name.rsplit("::").next().unwrap_or_default());
    }
    let without_trait_path = || {
        let (owner, rest) = name.split_once(" as ")?;
        let (implemented, method) = rest.split_once('>').filter(|_| !rest.contains(" as "))?;
        Some(format!("{owner} as {}>{method}", implemented.rsplit("::").next()?))
    };
    without_trait_path().unwrap_or(name)
}

#[cfg(test)]
mod tests {
    #[test]
    fn generic_arguments_and_the_path_of_a_trait_go() {
        assert_eq!(super::short("<a::B<u8> as core::ops::Drop>::drop::{{closure}}"), "<a::B as Drop>::drop");
        assert_eq!(super::short("<*mut core::option::Option<u8>>::replace"), "<*mut T>::replace");
    }
}
