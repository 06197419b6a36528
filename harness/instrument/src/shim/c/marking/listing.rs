//! Divides the assembly that GCC or Clang wrote into functions, instructions and inline assembly.

use std::collections::HashSet;
use std::ops::Range;

const LEAST_ALIGNMENT: usize = 16;

pub struct Listing<'a> {
    pub lines: Vec<(&'a str, Line<'a>)>,
    pub functions: Vec<Function<'a>>,
    pub weak: HashSet<&'a str>,
    /// These symbols are defined in this file, perhaps in inline assembly, and are not exported.
    pub local: HashSet<&'a str>,
}

pub enum Line<'a> {
    Instruction(Instruction<'a>),
    /// The first line of a block holds the statements of the whole block.
    InlineAssembly(Vec<&'a str>),
    Other,
}

pub struct Instruction<'a> {
    pub mnemonic: &'a str,
    pub operands: &'a str,
    pub comment: &'a str,
    /// The first word of the line before.
    pub follows: &'a str,
}

#[derive(Default)]
pub struct Function<'a> {
    pub name: &'a str,
    /// The first line is the function's label.
    pub lines: Range<usize>,
    pub alignment: usize,
    pub has_unwind_table: bool,
    /// It has landing pads for exceptions.
    pub has_handlers: bool,
    /// Clang says that it takes the address of a label.
    pub has_computed_goto: bool,
}

impl<'a> Line<'a> {
    pub fn instruction(&self) -> Option<&Instruction<'a>> {
        if let Self::Instruction(instruction) = self { Some(instruction) } else { None }
    }
}

impl Instruction<'_> {
    /// Whether an indirect jump stays in its function, by the comment that GCC's `-dp` adds. Clang has none.
    pub fn is_local_by_pattern(&self) -> Option<bool> {
        let (_, pattern) = self.comment.rsplit_once("[c=")?;
        Some(["tablejump", "indirect_jump", "casesi"].iter().any(|name| pattern.contains(name)))
    }
}

/// The function that an operand names, or `None` for a label within one.
pub fn function_name(operand: &str) -> Option<&str> {
    match operand.strip_prefix(".L") {
        Some(label) => label.strip_suffix("$local"),
        None => {
            (!operand.starts_with(|first: char| first == '.' || first.is_ascii_digit())).then_some(operand)
        }
    }
}

impl<'a> Listing<'a> {
    /// `comment` starts a comment. Returns `None` for another syntax, or a function with no end.
    pub fn read(text: &'a str, comment: &str) -> Option<Self> {
        let local = local_symbols(text, comment);
        let mut listing = Self { lines: Vec::new(), functions: Vec::new(), weak: HashSet::new(), local };
        let (mut announced, mut alignment, mut open) = (None, 0, None::<Function>);
        let (mut lines, mut last_word) = (text.split_terminator('\n'), "");
        while let Some(text) = lines.next() {
            let index = listing.lines.len();
            listing.lines.push((text, Line::Other));
            let (code, remark) = split_comment(text, comment);
            let (word, rest) = code.split_once([' ', '\t']).unwrap_or((code, ""));
            let (rest, follows) = (rest.trim_ascii(), std::mem::replace(&mut last_word, word));
            if let Some(function) = &mut open {
                function.has_unwind_table |= word == ".cfi_startproc";
                function.has_handlers |= word == ".cfi_lsda";
                function.has_computed_goto |= remark.contains("ddress taken");
            }
            match word {
                "" if ["APP", "Start of file scope inline assembly"].contains(&remark) => {
                    listing.lines[index].1 = Line::InlineAssembly(listing.read_block(&mut lines, comment));
                }
                ".intel_syntax" => return None,
                ".weak" => _ = listing.weak.insert(rest),
                ".type" if rest.ends_with("function") && !rest.ends_with("indirect_function") => {
                    // Clang goes on to announce a local alias.
                    announced = rest.split(',').next().filter(|name| !name.starts_with(".L"));
                }
                ".section" | ".text" if open.is_none() => alignment = 0,
                ".p2align" | ".align" | ".balign" if open.is_none() => {
                    let number: usize = rest.split(',').next()?.trim_ascii().parse().ok()?;
                    // `.align` counts bytes on x86-64, where `#` starts a comment, and bits on aarch64.
                    let is_power = word == ".p2align" || (word == ".align" && comment != "#");
                    alignment = alignment.max(if is_power { 1 << number } else { number });
                }
                ".size" if open.as_ref().map(|function| function.name) == rest.split(',').next() => {
                    let function = open.take()?;
                    listing.functions.push(Function { lines: function.lines.start..index, ..function });
                    alignment = 0;
                }
                _ if announced.is_some() && word.strip_suffix(':') == announced => {
                    let (name, alignment) = (announced.take()?, alignment.max(LEAST_ALIGNMENT));
                    let function = Function { name, lines: index..index, alignment, ..Function::default() };
                    if open.replace(function).is_some() {
                        return None;
                    }
                }
                _ if open.is_some() && !word.is_empty() && !word.starts_with('.') && !word.ends_with(':') => {
                    listing.lines[index].1 = Line::Instruction(Instruction {
                        mnemonic: word,
                        operands: rest,
                        comment: remark,
                        follows,
                    });
                }
                _ => {}
            }
        }
        open.is_none().then_some(listing)
    }

    /// Takes the rest of a block of inline assembly, and returns its statements.
    fn read_block(&mut self, lines: &mut impl Iterator<Item = &'a str>, comment: &str) -> Vec<&'a str> {
        let mut statements = Vec::new();
        for text in lines {
            self.lines.push((text, Line::Other));
            match split_comment(text, comment) {
                ("", "NO_APP" | "End of file scope inline assembly") => break,
                (code, _) => statements.extend(code.split(';').map(str::trim_ascii)),
            }
        }
        statements.retain(|statement| !statement.is_empty());
        statements
    }
}

fn local_symbols<'a>(text: &'a str, comment: &str) -> HashSet<&'a str> {
    let (mut defined, mut exported) = (HashSet::new(), HashSet::new());
    for statement in text.lines().flat_map(|line| split_comment(line, comment).0.split(';')) {
        let mut words = statement.split([' ', '\t', ',']).filter(|word| !word.is_empty());
        match words.next() {
            Some(".globl" | ".global" | ".weak") => exported.extend(words),
            Some(".set" | ".equ") => defined.extend(words.next()),
            Some(label) if !label.starts_with(".L") => {
                defined.extend(label.split_once(':').map(|(name, _)| name))
            }
            _ => {}
        }
    }
    &defined - &exported
}

/// A `#` at the start of a line begins a comment on every processor.
fn split_comment<'a>(line: &'a str, comment: &str) -> (&'a str, &'a str) {
    let line = line.trim_ascii();
    let parts = line.strip_prefix('#').map(|remark| ("", remark)).or_else(|| line.split_once(comment));
    parts.map_or((line, ""), |(code, remark)| (code.trim_ascii(), remark.trim_ascii()))
}
