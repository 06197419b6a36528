//! Decides which orderings to weaken next, after a group of them has given a race.

/// Each ordering that the race blames goes alone, and is tried first, from the end of the list.
/// If the race blames none, the group is halved.
pub(super) fn split<T: Clone>(group: &[T], is_blamed: impl Fn(&T) -> bool) -> Vec<Vec<T>> {
    let (blamed, rest): (Vec<T>, Vec<T>) = group.iter().cloned().partition(is_blamed);
    if blamed.is_empty() {
        return group.chunks(group.len().div_ceil(2).max(1)).map(<[T]>::to_vec).collect();
    }
    [rest].into_iter().chain(blamed.into_iter().map(|half| vec![half])).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_blamed_go_alone_or_the_group_is_halved() {
        assert_eq!(super::split(&[1, 2, 3, 4], |half| half % 2 == 0), [vec![1, 3], vec![2], vec![4]]);
        assert_eq!(super::split(&[1, 2, 3], |_| false), [vec![1, 2], vec![3]]);
    }
}
