//! A race in the shape of the kernel's reports.

use std::fmt::{self, Display, Formatter};

use crate::model::{Access, Blame, Frame, Proof, Race};

const RULE: &str = "==================================================================";

impl Display for Race {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{RULE}\nBUG: KCSAN: {}", self.title())?;
        for (index, access) in self.accesses.iter().enumerate() {
            let origin = if self.accesses.len() == 1 { "race at unknown origin, with " } else { "" };
            write!(f, "\n{origin}")?;
            write_access(f, access, self.blame.first(), index > 0 || self.proof == Proof::Witness)?;
        }
        if let Some(name) = &self.variable {
            writeln!(f, "\nlocation: static {name}")?;
        }
        if let Some(change) = self.value_change {
            let width = self.accesses.first().map_or(8, |access| access.size.min(8) as usize) * 2;
            writeln!(f, "\nvalue changed: 0x{:0width$x} -> 0x{:0width$x}", change.old, change.new)?;
            if let Some(mask) = change.mask {
                writeln!(
                    f,
                    "bits changed: 0x{:0width$x} with mask 0x{mask:0width$x}",
                    (change.old ^ change.new) & mask
                )?;
            }
        }
        f.write_str(match self.proof {
            Proof::Witness => {
                "\nproof: by witness. One thread stood at its access while the other made its own.\n"
            }
            Proof::Order => "\nproof: by order. Nothing between the two accesses orders them.\n",
        })?;
        for Blame { operation, ordering, needs, frames } in &self.blame {
            writeln!(f, "\nto blame: this {operation} is {ordering}, and needs {needs}:")?;
            write_frames(f, frames.iter().skip_while(|frame| frame.is_std()).take(3))?;
        }
        writeln!(
            f,
            "\nReported by cargo-kcsan {} on:\n {} {}",
            env!("CARGO_PKG_VERSION"),
            std::env::consts::OS,
            std::env::consts::ARCH
        )?;
        if !self.tests.is_empty() {
            writeln!(f, " seen in: {}", self.tests.join(", "))?;
        }
        if let Some(command) = &self.reproduce {
            writeln!(f, " hunt it again: {command}")?;
        }
        f.write_str(RULE)
    }
}

fn write_access(f: &mut Formatter<'_>, access: &Access, blame: Option<&Blame>, has_cpu: bool) -> fmt::Result {
    let Access { kind, address, size, thread, thread_name, cpu, .. } = access;
    let context = if access.interrupt { "interrupt in task" } else { "task" };
    let cpu = if has_cpu { format!(" on cpu {cpu}") } else { String::new() };
    writeln!(f, "{kind} to {address:#x} of {size} bytes by {context} {thread} ({thread_name}){cpu}:")?;
    write_frames(f, &access.frames)?;
    if let Some(frame) = blame.filter(|_| kind.contains("reordered")).and_then(Blame::top) {
        writeln!(f, "  |\n  +-> reordered to: {frame}")?;
    }
    if !access.spawned_at.is_empty() {
        writeln!(f, "task {thread} was spawned at:")?;
        write_frames(f, &access.spawned_at)?;
    }
    Ok(())
}

fn write_frames<'a>(f: &mut Formatter<'_>, frames: impl IntoIterator<Item = &'a Frame>) -> fmt::Result {
    for frame in frames {
        writeln!(f, " {frame}{}", if frame.inlined { " [inlined]" } else { "" })?;
        if let (Some(line), Some(source)) = (frame.line, &frame.source) {
            writeln!(f, "  {line:>5} | {source}")?;
        }
    }
    Ok(())
}

impl Display for Frame {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        let Some(file) = &self.file else { return Ok(()) };
        let in_std = file.find("/library/").filter(|_| self.is_std());
        write!(f, " {}", in_std.map_or(&**file, |at| &file[at + 1..]))?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}
