//! What `test`, `explore`, `run` and `orderings` share.

use anyhow::Result;
use kcsan_harness::__cli::{Invocation, Mode, Partition, SnapshotNews, catch_signals};
use kcsan_harness::{Harness, Outcome};

use crate::args::HuntArgs;
use crate::output::CommandsStopped;
use crate::terminal::Terminal;

pub fn run(harness: &Harness, mode: Mode, args: &HuntArgs, partition: Option<Partition>) -> Result<Outcome> {
    let mut invocation = Invocation::new(harness)?;
    invocation.partition = partition;
    run_prepared(invocation, mode, args)
}

pub fn run_prepared(mut invocation: Invocation<'_>, mode: Mode, args: &HuntArgs) -> Result<Outcome> {
    invocation.load_snapshot()?;
    catch_signals();
    let stopped = CommandsStopped::new(args.output.text_stream());
    let terminal = Terminal::new(args, mode == Mode::RunInteractively || invocation.debugger.is_some());
    let mut outcome = invocation.hunt(mode, &|progress| terminal.show(progress))?;
    // The reports are printed and written even if the snapshot cannot be.
    let news = invocation.check_snapshot(&mut outcome, &args.blessing(), args.prune);
    terminal.conclude(&outcome, news.as_ref().unwrap_or(&SnapshotNews::default()), args.suspects);
    drop(stopped);
    args.output.emit(&outcome, invocation.workspace_root())?;
    news.map(|_| outcome)
}
