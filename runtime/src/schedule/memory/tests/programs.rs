//! Small programs of atomic operations, as in litmus tests.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::wire::Order;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Load,
    Store,
    Swap,
    Fence,
}

#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    pub kind: Kind,
    pub variable: usize,
    pub order: Order,
}

/// The instructions of each thread. Each write stores its own number, counted from 1 through all threads.
pub type Program = Vec<Vec<Instruction>>;

/// What each instruction has read, or 0, in the order of those numbers.
pub type Outcome = Vec<u8>;

pub const VARIABLES: usize = 2;

impl Instruction {
    pub fn reads(self) -> bool {
        matches!(self.kind, Kind::Load | Kind::Swap)
    }

    pub fn writes(self) -> bool {
        matches!(self.kind, Kind::Store | Kind::Swap)
    }
}

/// Threads are parted by `|`. An instruction is `r`, `w` or `u` (a swap) and a variable, or `f`, and then
/// `a` for acquire, `l` for release, `b` for both or `s` for `SeqCst`.
pub fn parse(text: &str) -> Program {
    let instruction = |word: &str| Instruction {
        kind: match &word[..1] {
            "r" => Kind::Load,
            "w" => Kind::Store,
            "u" => Kind::Swap,
            _ => Kind::Fence,
        },
        variable: word.contains('y').into(),
        order: match word.chars().last() {
            Some('a') => Order::ACQUIRE,
            Some('l') => Order::RELEASE,
            Some('b') => Order::ACQ_REL,
            Some('s') => Order::SEQ_CST,
            _ => Order::RELAXED,
        },
    };
    text.split('|').map(|thread| thread.split_whitespace().map(instruction).collect()).collect()
}

/// Most programs that are wholly random have nothing to order, so each is one of the shapes in which
/// orderings matter, with random orderings, fences and swaps.
pub fn random_program(random: &mut StdRng) -> Program {
    const SHAPES: [&str; 12] = [
        "wx wy | ry rx",
        "wx ry | wy rx",
        "wx | rx rx",
        "wx wx | rx rx",
        "rx wy | ry wx",
        "wx wy | wy rx",
        "wx wy | uy | ry rx",
        "wx wy wy | ry rx",
        "wx | rx wy | ry rx",
        "wx | rx ry | wy rx",
        "wx | wy | rx ry | ry rx",
        "wx rx ry | wy ry rx",
    ];
    let mut program = parse(SHAPES.choose(random).unwrap());
    for thread in &mut program {
        if random.random_ratio(1, 8) && thread.len() < 3 {
            let (kind, variable) =
                (*[Kind::Load, Kind::Store].choose(random).unwrap(), random.random_range(0..VARIABLES));
            thread.insert(
                random.random_range(0..=thread.len()),
                Instruction { kind, variable, order: Order::RELAXED },
            );
        }
        if thread.len() > 1 && random.random_bool(0.5) {
            let fence = Instruction { kind: Kind::Fence, variable: 0, order: Order::RELAXED };
            thread.insert(random.random_range(1..thread.len()), fence);
        }
        for instruction in thread {
            if instruction.kind != Kind::Fence && random.random_ratio(1, 12) {
                instruction.kind = Kind::Swap;
            }
            let orders: &[Order] = match instruction.kind {
                Kind::Load => &[Order::RELAXED, Order::ACQUIRE, Order::SEQ_CST],
                Kind::Store => &[Order::RELAXED, Order::RELEASE, Order::SEQ_CST],
                Kind::Swap => {
                    &[Order::RELAXED, Order::ACQUIRE, Order::RELEASE, Order::ACQ_REL, Order::SEQ_CST]
                }
                Kind::Fence => {
                    &[Order::ACQUIRE, Order::RELEASE, Order::ACQ_REL, Order::SEQ_CST, Order::SEQ_CST]
                }
            };
            instruction.order = *orders.choose(random).unwrap();
        }
    }
    program
}
