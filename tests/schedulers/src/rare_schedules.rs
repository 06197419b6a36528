//! Bugs that show under sequential consistency.

use std::sync::atomic::Ordering::SeqCst;

use crate::{Condvar, Mutex, RwLock, each, mpsc, thread, zeros};

programs! {
    fn lost_update() {
        let (state, _) = each(2, zeros(), |[count], _| count.store(count.load(SeqCst) + 1, SeqCst));
        assert_eq!(state[0].load(SeqCst), 2);
    }

    fn money_in_flight() {
        each(2, [10, 0].map(RwLock::new), |[from, to], number| {
            if number == 0 {
                *from.write().unwrap() -= 3;
                *to.write().unwrap() += 3;
            } else {
                let (from, to) = (from.read().unwrap(), to.read().unwrap());
                assert_eq!(*from + *to, 10);
            }
        });
    }

    fn four_philosophers() {
        each(4, [(); 4].map(Mutex::new), |forks, seat| {
            let _left = forks[seat].lock().unwrap();
            let _right = forks[(seat + 1) % 4].lock().unwrap();
        });
    }

    fn lost_wakeup() {
        each(2, (zeros(), Mutex::new(()), Condvar::new()), |([is_ready], lock, changed), number| {
            if number == 0 {
                is_ready.store(1, SeqCst);
                return changed.notify_one();
            }
            let mut guard = lock.lock().unwrap();
            while is_ready.load(SeqCst) == 0 {
                guard = changed.wait(guard).unwrap();
            }
        });
    }

    fn one_condvar_for_both_sides() {
        each(3, (Mutex::new(false), Condvar::new()), |(is_full, changed), number| {
            let fills = number == 0;
            for _ in 0..if fills { 2 } else { 1 } {
                let mut guard = is_full.lock().unwrap();
                while *guard == fills {
                    guard = changed.wait(guard).unwrap();
                }
                *guard = fills;
                changed.notify_one();
            }
        });
    }

    fn registers_too_late() {
        each(2, (zeros(), Mutex::new(None::<thread::Thread>)), |([is_ready], waiter), number| {
            if number == 0 {
                is_ready.store(1, SeqCst);
                waiter.lock().unwrap().take().inspect(|waiter| waiter.unpark());
            }
            while is_ready.load(SeqCst) == 0 {
                *waiter.lock().unwrap() = Some(thread::current());
                thread::park();
            }
        });
    }

    fn messages_overtake() {
        let (sender, receiver) = mpsc::channel();
        let _kept = each(2, (zeros(), Mutex::new(sender)), |([next], sender), _| {
            let number = next.fetch_add(1, SeqCst);
            sender.lock().unwrap().send(number).unwrap();
        });
        assert_eq!([(); 2].map(|()| receiver.recv().unwrap()), [0, 1]);
    }

    fn dropped_twice() {
        let (_, is_last) = each(2, zeros(), |[drops], _| {
            drops.fetch_add(1, SeqCst);
            drops.load(SeqCst) == 2
        });
        assert_ne!(is_last, [true; 2]);
    }

    /// It needs three preemptions.
    fn limit_of_three_is_passed() {
        each(4, zeros(), |[inside], _| {
            if inside.load(SeqCst) < 3 {
                assert!(inside.fetch_add(1, SeqCst) < 3);
                inside.fetch_sub(1, SeqCst);
            }
        });
    }

    /// The reader must fall between each two of the writer's stores.
    fn lockstep() {
        let (_, seen) = each(2, zeros(), |[value], number| match number {
            0 => [1, 2, 3, 4].map(|next| value.swap(next, SeqCst)),
            _ => [(); 4].map(|()| value.load(SeqCst)),
        });
        assert_ne!(seen[1], [1, 2, 3, 4]);
    }

    /// One thread must stand still while the other takes all its steps.
    fn overtaken_by_100_steps() {
        each(2, zeros(), |[has_begun, count], number| {
            if number == 0 {
                has_begun.store(1, SeqCst);
                assert!(count.load(SeqCst) < 100);
            } else if has_begun.load(SeqCst) == 1 {
                (0..100).for_each(|_| _ = count.fetch_add(1, SeqCst));
            }
        });
    }

    fn window_amid_400_steps() {
        each(2, zeros(), |[noise, is_open], number| {
            let work = || (0..100).for_each(|_| _ = noise.fetch_add(1, SeqCst));
            work();
            if number == 0 {
                is_open.store(1, SeqCst);
                is_open.store(0, SeqCst);
            } else {
                assert_eq!(is_open.load(SeqCst), 0);
            }
            work();
        });
    }
}
