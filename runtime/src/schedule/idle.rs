//! What happens when no thread can get on: time passes, or the schedule has ended in a deadlock or a spin.

use super::execution::{Execution, has_signal_handlers, stop};
use super::threads::{Thread, Waking};
use super::time::NEVER;
use crate::platform;
use crate::wire::Plain;
use crate::wire::schedule::{Action, Step, Stop, WaitKind};

/// Once time flies, each step adds this part of the time that the threads have spun. So a deadline is
/// overshot by little, and years pass within `ENDLESS_STEPS`.
const ACCELERATION: u64 = 64;
const ENDLESS_STEPS: u32 = 3000;
const LONGEST_JUMP_NS: u64 = 3600 * 1_000_000_000;

fn is_any_waiting(execution: &Execution, is_wanted: impl Fn(&Thread) -> bool) -> bool {
    execution.threads.live().any(|(_, thread)| thread.wait.kind != WaitKind::NONE && is_wanted(thread))
}

/// Whether something that runs in real time is known to be there.
fn has_outside(execution: &mut Execution) -> bool {
    let has_outside = execution.has_outsiders || execution.has_kernel_timer || platform::has_children();
    execution.summarise(|summary| summary.met_outside |= u32::from(has_outside));
    has_outside
}

/// Lets time pass until `deadline`, or until a wait has ended.
fn pass_time(execution: &mut Execution, deadline: u64) {
    let (start, wanted) = (execution.time.now, deadline.saturating_sub(execution.time.now));
    let real = if has_outside(execution) { wanted } else { wanted.min(execution.real_wait_ns) };
    let (real_start, mut waited) = (platform::now(), 0);
    while waited < real {
        platform::sleep((waited / 8).clamp(20_000, 2_000_000).min(real - waited));
        waited = (platform::now() - real_start).min(real);
        execution.must_probe = true;
        if execution.end_due_waits() {
            execution.summarise(|summary| summary.met_outside = 1);
            execution.time.now = start + waited;
            break;
        }
    }
    execution.real_wait_ns = execution.real_wait_ns.saturating_sub(waited);
    execution.note_context_switches();
    if deadline != NEVER && execution.time.now == start {
        execution.time.now = deadline.max(start);
    }
}

/// Ends the oldest hold at a watchpoint, if there is one.
pub fn release_watchpoint(execution: &mut Execution) -> bool {
    let held = execution.threads.longest_waiting(|_, thread| thread.wait.kind == WaitKind::WATCHPOINT);
    held.inspect(|&number| execution.make_ready(number, Waking::Woken)).is_some()
}

/// Returns the default choice of the next thread, once there is one that can run.
pub fn await_ready_thread(execution: &mut Execution) -> usize {
    loop {
        execution.end_due_waits();
        if let Some(number) = execution.successor() {
            return number;
        }
        execution.must_probe = true;
        if execution.end_due_waits() {
            continue;
        }
        let deadline = execution.time.next_deadline;
        let awaits_input = is_any_waiting(execution, |thread| thread.wait.kind == WaitKind::INPUT);
        // A watchpoint waits out sleeps, but not a timeout that is there in case the held thread never comes.
        let is_sleeping = |thread: &Thread| thread.wait.kind == WaitKind::SLEEP && thread.has_deadline();
        if !is_any_waiting(execution, is_sleeping) && release_watchpoint(execution) {
            continue;
        }
        if deadline != NEVER || awaits_input {
            pass_time(execution, deadline);
        }
        if deadline == NEVER && execution.successor().is_none() {
            let reason = if may_be_woken_unseen(execution) { Stop::UNSEEN_WAKE } else { Stop::DEADLOCK };
            end_with_stacks(execution, reason);
        }
    }
}

fn may_be_woken_unseen(execution: &mut Execution) -> bool {
    let has_children = platform::has_children();
    let is_in_doubt = |thread: &Thread| match thread.wait.kind {
        WaitKind::FUTEX if thread.may_have_missed_wake => {
            // SAFETY: the thread waits on this word, so it is still there.
            thread.wait.expected != unsafe { (thread.wait.address as *const u32).read_volatile() }
        }
        WaitKind::CONDITION => thread.may_have_missed_wake || has_children,
        WaitKind::LOCK | WaitKind::BARRIER => has_children,
        _ => false,
    };
    execution.has_outsiders || has_signal_handlers() || is_any_waiting(execution, is_in_doubt)
}

/// For each step while all threads spin.
#[cold]
pub fn spin(execution: &mut Execution) {
    let spun = execution.repeats - execution.idle_threshold();
    let is_sleeping = |thread: &Thread| thread.wait.kind == WaitKind::SLEEP && !thread.spin.is_spinning();
    if spun == 1 && !is_any_waiting(execution, is_sleeping) && release_watchpoint(execution) {
        execution.repeats = 0;
    }
    let Some(impatient) = spun.checked_sub(execution.request.patience) else { return };
    let jump = ((execution.time.now - execution.repeats_since) / ACCELERATION).clamp(1000, LONGEST_JUMP_NS);
    let is_outside_awaited = has_outside(execution);
    if is_outside_awaited {
        pass_time(execution, execution.time.next_deadline.min(execution.time.now + jump.min(1_000_000)));
    } else {
        execution.time.now =
            execution.time.next_deadline.min(execution.time.now + jump).max(execution.time.now);
    }
    execution.must_probe = true;
    execution.flush_stores();
    let will_wake = |thread: &Thread| thread.has_deadline() && !thread.spin.is_spinning();
    if impatient > ENDLESS_STEPS && !is_any_waiting(execution, will_wake) {
        if release_watchpoint(execution) {
            execution.repeats = 0;
        } else {
            end_with_stacks(execution, if is_outside_awaited { Stop::UNSEEN_WAKE } else { Stop::SPIN });
        }
    }
}

/// A loop that counts its tries makes progress for ever. It still finds the same somewhere, and no time is set for its end.
#[cold]
pub fn end_at_step_limit(execution: &mut Execution) -> ! {
    const LONGEST_LOOP: u32 = 10_000;
    let finds_only_news = execution.request.most_steps.saturating_sub(execution.last_repeat) > LONGEST_LOOP;
    if finds_only_news || is_any_waiting(execution, Thread::has_deadline) || has_outside(execution) {
        execution.note_hope();
    }
    end_with_stacks(execution, Stop::TOO_MANY_STEPS)
}

/// Ends the process, and says where each thread stands if the schedule is being logged.
#[cold]
pub fn end_with_stacks(execution: &mut Execution, reason: Stop) -> ! {
    for (number, thread) in execution.threads.live().filter(|_| execution.trace.is_wanted()) {
        let (detail, address) = (thread.wait.kind.0, thread.wait.address as u64);
        let step = Step { thread: number as u32, action: Action::STUCK, detail, address, ..Plain::zeroed() };
        execution.trace.write(Step { other: address as u32, name: thread.name, ..step }, Some(thread.caller));
    }
    stop(reason)
}
