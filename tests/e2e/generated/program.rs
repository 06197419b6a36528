//! Random functions over shared variables, in shapes that tempt an optimiser to load or store early.

use std::collections::BTreeSet;

use rand::Rng;
use rand::rngs::StdRng;

/// The widths in bits of the scalar statics, and of a record's fields.
pub const WIDTHS: [u32; 8] = [8, 8, 16, 32, 32, 32, 64, 64];
const WIDE: [usize; 2] = [6, 7];
pub const ELEMENTS: u64 = 8;
pub const INPUTS: usize = 3;
/// How many ways to signal each prelude defines.
const MECHANISMS: usize = 5;

/// There are two records. One is a static, and the other is reached through a pointer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Record {
    Static,
    Heap,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Variable {
    Scalar(usize),
    Field(Record, usize),
    Element(Record, u64),
    /// One of the two halves of a small struct.
    Half(Record, usize),
    /// What one of the two pointer arguments points to.
    Pointee(usize),
}

pub enum Place {
    Variable(Variable),
    Indexed(Record, Box<Expression>),
    /// One of two 64-bit variables, chosen by its address.
    Chosen(Box<Condition>, Variable, Variable),
}

pub enum Expression {
    Constant(u64),
    Input(usize),
    /// The counter of the innermost loop, times this stride.
    Round(u64),
    Load(Place),
    Add(Box<[Expression; 2]>),
    Select(Box<Condition>, Box<[Expression; 2]>),
}

pub enum Condition {
    Below(Expression, u64),
    Equal(Expression, Expression),
    And(Box<[Condition; 2]>),
    Or(Box<[Condition; 2]>),
}

#[derive(Clone, Copy)]
pub enum Signal {
    /// The partner has finished its early accesses.
    Offered,
    /// The worker has given variables away.
    Given,
}

pub enum Statement {
    /// Mixes a value into the result.
    Use(Expression),
    Store(Place, Expression),
    Increment(Variable),
    /// Copies the other record's small struct over this one's.
    CopyPair(Record),
    If(Condition, Vec<Statement>, Vec<Statement>),
    /// Runs `rounds` times. If it tests last, it runs at least once.
    Loop {
        rounds: Expression,
        tests_last: bool,
        body: Vec<Statement>,
    },
    Break,
    Return,
    Signal(Signal),
    /// Waits until the signal has been sent this many times.
    Wait(Signal, u64),
}

impl Variable {
    pub fn bits(self) -> u32 {
        match self {
            Self::Scalar(index) | Self::Field(_, index) => WIDTHS[index],
            Self::Element(..) => 32,
            Self::Half(..) => 16,
            Self::Pointee(_) => 64,
        }
    }
}

impl Record {
    pub fn other(self) -> Self {
        if self == Self::Static { Self::Heap } else { Self::Static }
    }
}

pub struct Generator<'a> {
    pub random: &'a mut StdRng,
    /// A function uses only a few variables, so that it comes back to them.
    favourites: Vec<Variable>,
    /// Indexed accesses go to the array in this record.
    array: Record,
    loop_depth: u32,
}

impl<'a> Generator<'a> {
    pub fn new(random: &'a mut StdRng) -> Self {
        let mut generator = Self { random, favourites: Vec::new(), array: Record::Heap, loop_depth: 0 };
        let (record, field) = (generator.record(), generator.random.random_range(1..WIDTHS.len()));
        let (scalar, half) =
            (generator.random.random_range(0..WIDTHS.len()), generator.random.random_range(0..2));
        generator.favourites =
            vec![generator.wide(), generator.wide(), Variable::Scalar(scalar), Variable::Half(record, half)];
        generator.favourites.extend([field - 1, field].map(|index| Variable::Field(record, index)));
        generator.array = generator.record();
        generator
    }

    /// Returns the variables that a function may name, and the fields next to them.
    pub fn variables(&self) -> BTreeSet<Variable> {
        let with_neighbours = |&variable: &Variable| match variable {
            Variable::Field(record, index) => (index.saturating_sub(1)..WIDTHS.len().min(index + 2))
                .map(|near| Variable::Field(record, near))
                .collect(),
            _ => vec![variable],
        };
        let halves =
            [Record::Static, Record::Heap].map(|record| [0, 1].map(|half| Variable::Half(record, half)));
        let elements = (0..ELEMENTS).map(|index| Variable::Element(self.array, index));
        self.favourites
            .iter()
            .flat_map(with_neighbours)
            .chain(halves.into_iter().flatten())
            .chain(elements)
            .collect()
    }

    pub fn mechanism(&mut self) -> usize {
        self.random.random_range(0..MECHANISMS)
    }

    /// Values are small, so that conditions go both ways.
    pub fn small(&mut self) -> u64 {
        self.random.random_range(0..4)
    }

    fn record(&mut self) -> Record {
        if self.random.random() { Record::Static } else { Record::Heap }
    }

    fn wide(&mut self) -> Variable {
        let index = self.random.random_range(0..2);
        match self.small() {
            0 => Variable::Scalar(WIDE[index]),
            1 => Variable::Field(self.record(), WIDE[index]),
            _ => Variable::Pointee(index),
        }
    }

    fn variable(&mut self) -> Variable {
        self.favourites[self.random.random_range(0..self.favourites.len())]
    }

    fn input(&mut self) -> Expression {
        Expression::Input(self.random.random_range(0..INPUTS))
    }

    fn place(&mut self) -> Place {
        match self.random.random_range(0..8) {
            0 => {
                let condition = Condition::Below(self.input(), 2);
                Place::Chosen(condition.into(), self.favourites[0], self.favourites[1])
            }
            1 | 2 if self.loop_depth > 0 => {
                Place::Indexed(self.array, Expression::Round(1 + self.small() / 2).into())
            }
            _ => Place::Variable(self.variable()),
        }
    }

    fn expression(&mut self, depth: u32) -> Expression {
        match self.random.random_range(0..if depth == 0 { 5 } else { 8 }) {
            0 => self.input(),
            1..5 => Expression::Load(self.place()),
            5 => Expression::Add([(); 2].map(|()| self.expression(depth - 1)).into()),
            _ => Expression::Select(
                self.condition(0).into(),
                [(); 2].map(|()| self.expression(depth - 1)).into(),
            ),
        }
    }

    fn condition(&mut self, depth: u32) -> Condition {
        match self.random.random_range(0..if depth == 0 { 4 } else { 7 }) {
            0 if self.loop_depth > 0 => Condition::Equal(Expression::Round(1), self.input()),
            0 | 1 => Condition::Below(self.input(), 2),
            2 => Condition::Below(self.expression(0), 2),
            3 => Condition::Equal(self.expression(0), Expression::Constant(self.small())),
            4 | 5 => Condition::And([(); 2].map(|()| self.condition(0)).into()),
            _ => Condition::Or([(); 2].map(|()| self.condition(0)).into()),
        }
    }

    /// A function is short, since one that goes on using its variables gives none away.
    pub fn function(&mut self) -> Vec<Statement> {
        let length = self.random.random_range(1..=2);
        let part = |_| if self.small() == 0 { self.block(2) } else { self.idiom() };
        (0..length).flat_map(part).collect()
    }

    /// Returns one of the shapes that optimisers look for, which pure chance would seldom produce.
    fn idiom(&mut self) -> Vec<Statement> {
        use Statement::{If, Increment, Store, Use};
        let (variable, [first, second]) = (self.variable(), [self.favourites[0], self.favourites[1]]);
        let load = |variable| Expression::Load(Place::Variable(variable));
        let (give, take) = (Statement::Signal(Signal::Given), Statement::Wait(Signal::Offered, 1));
        let (condition, bound) = (Condition::Below(self.input(), 2), self.random.random_range(0..INPUTS));
        let in_last_round = Condition::Equal(Expression::Round(1), Expression::Input(bound));
        let element = Expression::Load(Place::Indexed(self.array, Expression::Round(1).into()));
        let body = match self.random.random_range(0..8) {
            // A variable is chosen after both were written, and one was given away.
            0 | 1 => {
                let stores = [first, second].map(|each| Store(Place::Variable(each), self.input()));
                let chosen = Use(Expression::Load(Place::Chosen(condition.into(), first, second)));
                return stores.into_iter().chain([give, chosen]).collect();
            }
            2 => {
                return vec![
                    take,
                    Use(Expression::Select(condition.into(), [load(first), load(variable)].into())),
                ];
            }
            // Each round uses a variable that the last round gives away.
            3 | 4 => vec![Use(load(variable)), If(in_last_round, vec![give], Vec::new())],
            5 => vec![If(Condition::Below(element, self.small()), vec![Increment(variable)], Vec::new())],
            6 => vec![
                If(condition, vec![Statement::Break], vec![take]),
                Store(Place::Variable(variable), element),
            ],
            _ => vec![Use(Expression::Select(
                Condition::Below(element, self.small()).into(),
                [load(variable), self.input()].into(),
            ))],
        };
        // The optimiser cannot tell that two inputs are equal, and so which round is the last.
        let bound = (bound + 1) % INPUTS;
        let rounds = Expression::Add([Expression::Input(bound), Expression::Constant(1)].into());
        vec![Statement::Loop { rounds, tests_last: self.random.random(), body }]
    }

    fn block(&mut self, depth: u32) -> Vec<Statement> {
        let length = self.random.random_range(1..=2 + depth);
        (0..length).map(|_| self.statement(depth)).collect()
    }

    fn statement(&mut self, depth: u32) -> Statement {
        let give = || Statement::Signal(Signal::Given);
        match self.random.random_range(0..if depth == 0 { 13 } else { 19 }) {
            0..4 => Statement::Use(self.expression(1)),
            4 | 5 => Statement::Store(self.place(), self.expression(1)),
            6 => Statement::Increment(self.variable()),
            7 => give(),
            8 => Statement::Wait(Signal::Offered, 1),
            9 => Statement::CopyPair(self.record()),
            10 | 11 => Statement::If(self.condition(0), vec![give()], Vec::new()),
            12 => {
                let exit = if self.loop_depth > 0 { Statement::Break } else { Statement::Return };
                Statement::If(self.condition(1), vec![exit], Vec::new())
            }
            13..16 => {
                let otherwise = if self.random.random() { self.block(0) } else { Vec::new() };
                Statement::If(self.condition(1), self.block(depth - 1), otherwise)
            }
            _ => {
                let rounds = match self.small() {
                    0 => Expression::Constant(4),
                    extra => Expression::Add([self.input(), Expression::Constant(extra / 2)].into()),
                };
                self.loop_depth += 1;
                let body = self.block(depth - 1);
                self.loop_depth -= 1;
                Statement::Loop { rounds, tests_last: self.random.random(), body }
            }
        }
    }
}
