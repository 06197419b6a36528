//! Pins a thread, and so the processes that it starts, to one processor.

/// Gives the thread its processors back when dropped.
pub(super) struct Pinned(libc::cpu_set_t);

impl Pinned {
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
