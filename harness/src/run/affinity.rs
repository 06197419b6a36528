//! Pins a thread, and so the processes that it starts, to one processor.

/// Gives the thread its processors back when dropped.
pub(crate) struct Pinned(libc::cpu_set_t);

impl Pinned {
    /// Pins `process` too, for good.
    pub(super) fn to_idle_processor_with(process: u32) -> Option<Self> {
        // The kernel wakes a thread on an idle processor if it has one, whatever other programs are running.
        std::thread::sleep(std::time::Duration::from_micros(1));
        // SAFETY: zeros are an empty set, and `CPU_SET` checks the index.
        unsafe {
            let [mut before, mut one]: [libc::cpu_set_t; 2] = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of_val(&before), &raw mut before);
            let processor =
                usize::try_from(libc::sched_getcpu()).ok().filter(|&it| it < libc::CPU_SETSIZE as usize)?;
            libc::CPU_SET(processor, &mut one);
            allow(&one);
            libc::sched_setaffinity(process as libc::pid_t, size_of_val(&one), &one);
            Some(Self(before))
        }
    }

    /// `choice` picks among the allowed processors.
    pub(super) fn enter(choice: usize) -> Option<Self> {
        // SAFETY: zeros are an empty set, and the indices are within it.
        unsafe {
            let [mut before, mut one]: [libc::cpu_set_t; 2] = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of_val(&before), &raw mut before);
            let allowed: Vec<usize> =
                (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &before)).collect();
            libc::CPU_SET(allowed[choice.checked_rem(allowed.len())?], &mut one);
            allow(&one);
            Some(Self(before))
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        allow(&self.0);
    }
}

fn allow(processors: &libc::cpu_set_t) {
    // SAFETY: reads one set.
    unsafe { libc::sched_setaffinity(0, size_of_val(processors), processors) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_started_meanwhile_is_pinned() {
        let processors = || std::process::Command::new("nproc").output().unwrap().stdout;
        let before = processors();
        let pinned = Pinned::enter(7).unwrap();
        assert_eq!(processors(), b"1\n");
        drop(pinned);
        assert_eq!(processors(), before);
    }
}
