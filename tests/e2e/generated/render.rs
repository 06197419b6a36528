//! Writes cases out as Rust or as C.

use super::case::Case;
use super::program::{Condition, ELEMENTS, Expression, Place, Record, Signal, Statement, Variable, WIDTHS};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Language {
    Rust,
    C,
}

/// A source file that exports a table with the three functions of each case.
pub fn source(language: Language, cases: &[Case]) -> String {
    let writer =
        |(index, case): (usize, &Case)| Writer { language, index, mechanism: case.mechanism }.case(case);
    let items: String = cases.iter().enumerate().map(writer).collect();
    let table: String =
        (0..cases.len()).map(|index| format!("f{index}_0, f{index}_1, f{index}_2,\n")).collect();
    match language {
        Language::Rust => format!(
            "{}{items}pub static TABLE: [Function; {}] = [{table}];",
            include_str!("prelude.rs.in"),
            cases.len() * 3
        ),
        Language::C => format!("{}{items}function *const TABLE[] = {{{table}}};", include_str!("prelude.c")),
    }
}

struct Writer {
    language: Language,
    index: usize,
    mechanism: usize,
}

impl Writer {
    fn either<T>(&self, rust: T, c: T) -> T {
        if self.language == Language::Rust { rust } else { c }
    }

    fn case(&self, case: &Case) -> String {
        let index = self.index;
        let scalars = WIDTHS.iter().enumerate().map(|(scalar, bits)| {
            self.either(
                format!("static mut s{index}_{scalar}: u{bits} = 0;\n"),
                format!("static u{bits} s{index}_{scalar};\n"),
            )
        });
        let others = self.either(
            format!("static mut g{index}: Record = EMPTY;\nstatic signals{index}: [Counter; 2] = [counter(), counter()];\n"),
            format!("static struct record g{index};\nstatic struct counter signals{index}[2];\n"),
        );
        let functions = case.functions.iter().enumerate().map(|(role, body)| {
            let (name, body) = (format!("f{index}_{role}"), self.block(body));
            self.either(
                format!("#[inline(never)]\nunsafe extern \"C\" fn {name}(d: *mut Record, p0: *mut u64, p1: *mut u64, x0: u64, x1: u64, x2: u64, x3: u64) -> u64 {{\nlet mut sum = 0u64;\n{body}sum\n}}\n"),
                format!("static u64 {name}(PARAMETERS) {{\nu64 sum = 0;\n{body}return sum;\n}}\n"),
            )
        });
        scalars.chain([others]).chain(functions).collect()
    }

    fn record(&self, record: Record) -> String {
        if record == Record::Static { format!("g{}", self.index) } else { "(*d)".into() }
    }

    fn variable(&self, variable: Variable) -> String {
        match variable {
            Variable::Scalar(scalar) => format!("s{}_{scalar}", self.index),
            Variable::Field(record, field) => format!("{}.f{field}", self.record(record)),
            Variable::Element(record, element) => format!("{}.a[{element}]", self.record(record)),
            Variable::Half(record, half) => format!("{}.pair.h{half}", self.record(record)),
            Variable::Pointee(pointer) => format!("(*p{pointer})"),
        }
    }

    fn select(&self, condition: &Condition, [first, second]: [String; 2]) -> String {
        let condition = self.condition(condition);
        self.either(
            format!("(if {condition} {{ {first} }} else {{ {second} }})"),
            format!("({condition} ? {first} : {second})"),
        )
    }

    fn cast(&self, value: &str, to: &str) -> String {
        self.either(format!("({value} as {to})"), value.into())
    }

    fn place(&self, place: &Place) -> String {
        match place {
            Place::Variable(variable) => self.variable(*variable),
            Place::Indexed(record, index) => {
                format!("{}.a[{} % {ELEMENTS}]", self.record(*record), self.cast(&self.value(index), "usize"))
            }
            Place::Chosen(condition, first, second) => {
                let address =
                    |&variable| format!("{}{}", self.either("&raw mut ", "&"), self.variable(variable));
                format!("(*{})", self.select(condition, [first, second].map(address)))
            }
        }
    }

    /// Rust's arithmetic wraps too, since the package switches overflow checks off.
    fn value(&self, expression: &Expression) -> String {
        match expression {
            Expression::Constant(value) => format!("{value}{}", self.either("u64", "ul")),
            Expression::Input(input) => format!("x{input}"),
            Expression::Round(stride) => format!("(i * {stride})"),
            Expression::Load(place) => {
                self.either(format!("({} as u64)", self.place(place)), format!("(u64){}", self.place(place)))
            }
            Expression::Add(terms) => format!("({} + {})", self.value(&terms[0]), self.value(&terms[1])),
            Expression::Select(condition, choices) => {
                self.select(condition, choices.each_ref().map(|choice| self.value(choice)))
            }
        }
    }

    fn condition(&self, condition: &Condition) -> String {
        let join = |parts: &[Condition; 2], operator| {
            parts.each_ref().map(|part| self.condition(part)).join(operator)
        };
        let text = match condition {
            Condition::Below(value, limit) => format!("{} < {limit}", self.value(value)),
            Condition::Equal(left, right) => format!("{} == {}", self.value(left), self.value(right)),
            Condition::And(both) => join(both, " && "),
            Condition::Or(either) => join(either, " || "),
        };
        format!("({text})")
    }

    fn block(&self, block: &[Statement]) -> String {
        block.iter().map(|statement| self.statement(statement) + "\n").collect()
    }

    fn statement(&self, statement: &Statement) -> String {
        let counter = |&signal: &Signal| format!("&signals{}[{}]", self.index, signal as usize);
        match statement {
            Statement::Use(value) => format!("sum = sum * 31 + {};", self.value(value)),
            Statement::Store(place, value) => {
                format!("{} = {};", self.place(place), self.cast(&self.value(value), "_"))
            }
            Statement::Increment(variable) => format!("{} += 1;", self.variable(*variable)),
            Statement::CopyPair(record) => {
                format!("{}.pair = {}.pair;", self.record(*record), self.record(record.other()))
            }
            Statement::If(condition, then, otherwise) => {
                format!(
                    "if {} {{\n{}}} else {{\n{}}}",
                    self.condition(condition),
                    self.block(then),
                    self.block(otherwise)
                )
            }
            Statement::Loop { rounds, tests_last, body } => {
                let (rounds, body) = (self.value(rounds), self.block(body));
                match (self.language, tests_last) {
                    (Language::Rust, false) => format!("for i in 0..{rounds} {{\n{body}}}"),
                    (Language::Rust, true) => format!(
                        "{{ let mut i = 0u64; loop {{\n{body}i += 1; if i >= {rounds} {{ break; }} }} }}"
                    ),
                    (Language::C, false) => format!("for (u64 i = 0; i < {rounds}; i++) {{\n{body}}}"),
                    (Language::C, true) => {
                        format!("{{ u64 i = 0; do {{\n{body}}} while (++i < {rounds}); }}")
                    }
                }
            }
            Statement::Break => "break;".into(),
            Statement::Return => "return sum;".into(),
            Statement::Signal(signal) => format!("signal{}({});", self.mechanism, counter(signal)),
            Statement::Wait(signal, count) => {
                format!("wait{}({}, {count});", self.mechanism, counter(signal))
            }
        }
    }
}
