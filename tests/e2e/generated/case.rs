//! Pairs a random function with a partner thread that makes every access which cannot race with it.
//!
//! So the pair has no data race, and almost any access that a compiler adds to the function has one.

use std::collections::BTreeMap;

use rand::rngs::StdRng;

use super::interpreter::{Access, Execution};
use super::program::{Expression, Generator, INPUTS, Place, Signal, Statement, Variable};

pub struct Case {
    /// The set-up, and then the two functions that run side by side: the worker and its partner.
    pub functions: [Vec<Statement>; 3],
    pub mechanism: usize,
    pub inputs: [u64; INPUTS],
    /// What the worker returns.
    pub result: u64,
    /// The partner also reads a variable that the worker increments. This shows that races are found at all.
    pub is_racy: bool,
}

impl Case {
    pub fn generate(random: &mut StdRng, is_racy: bool) -> Self {
        let mut generator = Generator::new(random);
        let mut worker = generator.function();
        let contended = Variable::Scalar(7);
        worker.splice(..0, is_racy.then_some(Statement::Increment(contended)));
        let initial: BTreeMap<_, _> = generator
            .variables()
            .into_iter()
            .chain([contended])
            .map(|variable| (variable, generator.small()))
            .collect();
        // The best inputs leave the partner the most to write after the last signal.
        let attempt = |_| {
            let inputs = [(); INPUTS].map(|()| generator.small());
            (inputs, Execution::of(&worker, inputs, initial.clone()))
        };
        let kept = |(_, execution): &(_, Execution)| {
            execution.accesses.iter().filter(|access| access.signals == execution.signals).count()
        };
        let (inputs, execution) =
            (0..8).map(attempt).min_by_key(|each| (each.1.accesses.is_empty(), kept(each))).unwrap();

        let mut partner = accesses_beside(&execution, &initial, |access| !access.is_after_wait);
        partner.extend(is_racy.then_some(read(contended)));
        partner.push(Statement::Signal(Signal::Offered));
        partner.extend(accesses_beside(&execution, &initial, |_| true));
        partner.push(Statement::Wait(Signal::Given, execution.signals));
        partner.extend(accesses_beside(&execution, &execution.memory, |access| {
            access.signals == execution.signals
        }));
        let setup = initial.iter().map(|(&variable, &value)| write(variable, value)).collect();
        let mechanism = generator.mechanism();
        Self { functions: [setup, worker, partner], mechanism, inputs, result: execution.result, is_racy }
    }
}

/// Writes each variable that no concurrent access touches, and reads each that none writes.
fn accesses_beside(
    execution: &Execution,
    values: &BTreeMap<Variable, u64>,
    is_concurrent: impl Fn(&Access) -> bool,
) -> Vec<Statement> {
    let strongest = |(&variable, &value): (&Variable, &u64)| {
        let concurrent =
            execution.accesses.iter().filter(|access| access.variable == variable && is_concurrent(access));
        match concurrent.map(|access| access.is_write).max() {
            None => Some(write(variable, value)),
            Some(false) => Some(read(variable)),
            Some(true) => None,
        }
    };
    values.iter().filter_map(strongest).collect()
}

fn read(variable: Variable) -> Statement {
    Statement::Use(Expression::Load(Place::Variable(variable)))
}

/// The last input is always 0. It hides the value from the optimiser.
fn write(variable: Variable, value: u64) -> Statement {
    let hidden = Expression::Add([Expression::Constant(value), Expression::Input(INPUTS)].into());
    Statement::Store(Place::Variable(variable), hidden)
}
