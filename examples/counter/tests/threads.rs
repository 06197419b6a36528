use std::thread;

use counter::Counter;

#[test]
fn additions_are_not_lost() {
    let counter = Counter::default();
    thread::scope(|scope| {
        scope.spawn(|| counter.add(1));
        scope.spawn(|| counter.add(2));
    });
    assert_eq!(counter.total(), 3);
}

#[test]
fn total_can_be_read_meanwhile() {
    let counter = Counter::default();
    thread::scope(|scope| {
        scope.spawn(|| counter.add(1));
        assert!(counter.total() <= 1);
    });
}
