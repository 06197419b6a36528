//! A race in the shape of the kernel's reports. The alternate form, `{:#}`, leaves nothing out.

use std::fmt::{self, Display, Formatter};

use super::{sentences, stacks};
use crate::model::{Access, Blame, Frame, Proof, Race};

const RULE: &str = "==================================================================";

impl Display for Race {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let is_verbose = self.verbose || f.alternate();
        writeln!(f, "{RULE}\nBUG: KCSAN: {}", self.title())?;
        for (index, access) in self.accesses.iter().enumerate() {
            let origin = if self.accesses.len() == 1 { "race at unknown origin, with " } else { "" };
            writeln!(f, "\n{origin}{}", heading(access, index > 0 || self.proof == Proof::Witness))?;
            stacks::write(f, &access.frames, is_verbose)?;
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
        writeln!(f, "\n{}", self.explanation().join("\n"))?;
        for blame in &self.blame {
            write!(f, "\n{}", BlameText { blame, is_verbose })?;
        }
        for (what, frames) in self.other_stacks().into_iter().filter(|_| is_verbose) {
            writeln!(f, "\n{what} at:")?;
            stacks::write(f, frames, true)?;
        }
        let (version, os, arch) = (env!("CARGO_PKG_VERSION"), std::env::consts::OS, std::env::consts::ARCH);
        writeln!(f, "\nReported by cargo-kcsan {version} on: {os} {arch}\n id: {}", self.id)?;
        if !self.tests.is_empty() {
            writeln!(f, " seen in: {}", self.tests.join(", "))?;
        }
        if let Some(command) = &self.reproduce {
            writeln!(f, " hunt it again: {command}")?;
        }
        f.write_str(RULE)
    }
}

fn heading(access: &Access, has_cpu: bool) -> String {
    let Access { kind, address, size, thread, thread_name, cpu, .. } = access;
    let context = if access.interrupt { "interrupt in task" } else { "task" };
    let cpu = if has_cpu { format!(" on cpu {cpu}") } else { String::new() };
    format!("{kind} to {address:#x} of {size} bytes by {context} {thread} ({thread_name}){cpu}:")
}

struct BlameText<'a> {
    blame: &'a Blame,
    is_verbose: bool,
}

impl Display for BlameText<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        const BRIEF_FRAMES: usize = 3;
        let Blame { operation, ordering, needs, frames } = self.blame;
        writeln!(f, "to blame: this {operation} is {ordering}, and needs {needs}:")?;
        let own = frames.iter().filter(|frame| self.is_verbose || !frame.is_std());
        let shown: Vec<Frame> =
            own.take(if self.is_verbose { usize::MAX } else { BRIEF_FRAMES }).cloned().collect();
        stacks::write(f, &shown, self.is_verbose)
    }
}

impl Display for Blame {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        BlameText { blame: self, is_verbose: f.alternate() }.fmt(f)
    }
}

impl Display for Frame {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if f.alternate() {
            f.write_str(&self.function)?;
            self.file.iter().try_for_each(|file| write!(f, " {file}"))?;
            return [self.line, self.column].iter().flatten().try_for_each(|number| write!(f, ":{number}"));
        }
        f.write_str(&stacks::short_name(self))?;
        self.position().map_or(Ok(()), |position| write!(f, " {position}"))
    }
}

impl Race {
    /// The lines of the report on the memory, the threads, the locks and the proof.
    #[doc(hidden)]
    pub fn explanation(&self) -> Vec<String> {
        [sentences::location(self), sentences::threads(self), sentences::locks(self), sentences::proof(self)]
            .concat()
    }

    /// The stacks besides those of the accesses and the blame, each with what happened there.
    #[doc(hidden)]
    pub fn other_stacks(&self) -> Vec<(String, &[Frame])> {
        let mut all: Vec<(String, &[Frame])> = Vec::new();
        if let Some(location) = self.location.as_ref().filter(|location| location.size.is_some()) {
            all.push(("the block was allocated".into(), &location.frames));
        }
        for Access { thread, spawned_at, locks, .. } in &self.accesses {
            all.push((format!("task {thread} was spawned"), spawned_at));
            for lock in locks.iter().flatten() {
                all.push((format!("task {thread} called {}", lock.taken_by), &lock.frames));
            }
        }
        all.retain(|(_, frames)| !frames.is_empty());
        all.dedup();
        all
    }
}
