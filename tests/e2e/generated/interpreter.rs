//! Runs a generated function, to learn its result and exactly which variables it accesses when.

use std::collections::BTreeMap;

use super::program::{Condition, ELEMENTS, Expression, INPUTS, Place, Statement, Variable};

pub struct Access {
    pub variable: Variable,
    pub is_write: bool,
    /// Whether the function had waited for its partner by then.
    pub is_after_wait: bool,
    /// How many signals it had sent by then.
    pub signals: u64,
}

#[derive(Default)]
pub struct Execution {
    pub memory: BTreeMap<Variable, u64>,
    pub accesses: Vec<Access>,
    pub signals: u64,
    pub result: u64,
    inputs: [u64; INPUTS],
    has_waited: bool,
    round: u64,
}

enum Exit {
    Break,
    Return,
}

impl Execution {
    pub fn of(body: &[Statement], inputs: [u64; INPUTS], memory: BTreeMap<Variable, u64>) -> Self {
        let mut execution = Self { inputs, memory, ..Self::default() };
        _ = execution.block(body);
        execution
    }

    fn note(&mut self, variable: Variable, is_write: bool) {
        self.accesses.push(Access {
            variable,
            is_write,
            is_after_wait: self.has_waited,
            signals: self.signals,
        });
    }

    fn load(&mut self, variable: Variable) -> u64 {
        self.note(variable, false);
        self.memory[&variable]
    }

    fn store(&mut self, variable: Variable, value: u64) {
        self.note(variable, true);
        self.memory.insert(variable, value & (u64::MAX >> (64 - variable.bits())));
    }

    fn locate(&mut self, place: &Place) -> Variable {
        match place {
            Place::Variable(variable) => *variable,
            Place::Indexed(record, index) => Variable::Element(*record, self.value(index) % ELEMENTS),
            Place::Chosen(condition, first, second) => *if self.holds(condition) { first } else { second },
        }
    }

    fn value(&mut self, expression: &Expression) -> u64 {
        match expression {
            Expression::Constant(value) => *value,
            Expression::Input(index) => self.inputs[*index],
            Expression::Round(stride) => self.round * stride,
            Expression::Load(place) => {
                let variable = self.locate(place);
                self.load(variable)
            }
            Expression::Add(terms) => self.value(&terms[0]).wrapping_add(self.value(&terms[1])),
            Expression::Select(condition, choices) => {
                let choice = usize::from(!self.holds(condition));
                self.value(&choices[choice])
            }
        }
    }

    fn holds(&mut self, condition: &Condition) -> bool {
        match condition {
            Condition::Below(value, limit) => self.value(value) < *limit,
            Condition::Equal(left, right) => self.value(left) == self.value(right),
            Condition::And(both) => both.iter().all(|part| self.holds(part)),
            Condition::Or(either) => either.iter().any(|part| self.holds(part)),
        }
    }

    fn block(&mut self, block: &[Statement]) -> Result<(), Exit> {
        block.iter().try_for_each(|statement| self.statement(statement))
    }

    fn statement(&mut self, statement: &Statement) -> Result<(), Exit> {
        match statement {
            Statement::Use(value) => {
                self.result = self.result.wrapping_mul(31).wrapping_add(self.value(value))
            }
            Statement::Store(place, value) => {
                let (variable, value) = (self.locate(place), self.value(value));
                self.store(variable, value);
            }
            Statement::Increment(variable) => {
                let value = self.load(*variable);
                self.store(*variable, value.wrapping_add(1));
            }
            Statement::CopyPair(record) => (0..2).for_each(|half| {
                let value = self.load(Variable::Half(record.other(), half));
                self.store(Variable::Half(*record, half), value);
            }),
            Statement::If(condition, then, otherwise) => {
                let chosen = if self.holds(condition) { then } else { otherwise };
                self.block(chosen)?;
            }
            Statement::Loop { rounds, tests_last, body } => {
                let (outer, rounds) = (self.round, self.value(rounds).max(u64::from(*tests_last)));
                let exit = (0..rounds).try_for_each(|round| {
                    self.round = round;
                    self.block(body)
                });
                self.round = outer;
                if let Err(Exit::Return) = exit {
                    return exit;
                }
            }
            Statement::Break => return Err(Exit::Break),
            Statement::Return => return Err(Exit::Return),
            Statement::Signal(_) => self.signals += 1,
            Statement::Wait(..) => self.has_waited = true,
        }
        Ok(())
    }
}
