//! The harness's end of the memory that it shares with an instrumented process.

use std::collections::{HashMap, HashSet};
use std::ffi::{CStr, OsString};
use std::fs::File;
use std::os::fd::FromRawFd;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use kcsan_runtime::wire::{self, Header, Plan, Settings, Target};
use memmap2::MmapRaw;

use super::events::Log;
use crate::base::descriptor;

pub(crate) struct Session {
    file: File,
    memory: MmapRaw,
}

/// A file with no name on any disk.
pub(super) fn memory_file(name: &CStr) -> Result<File> {
    // SAFETY: reads the name.
    let descriptor = unsafe { libc::memfd_create(name.as_ptr(), libc::MFD_CLOEXEC) };
    if descriptor < 0 {
        return Err(std::io::Error::last_os_error()).context("cannot create shared memory");
    }
    // SAFETY: the descriptor is new, and ours.
    Ok(unsafe { File::from_raw_fd(descriptor) })
}

impl Session {
    pub(crate) fn create(settings: Settings, mut plan: Plan, targets: &[Target]) -> Result<Self> {
        let file = memory_file(wire::SESSION_NAME)?;
        file.set_len(wire::SESSION_BYTES as u64).context("cannot size shared memory")?;
        let session = Self { memory: MmapRaw::map_raw(&file).context("cannot map shared memory")?, file };
        let mut targets = targets[..targets.len().min(wire::MAX_TARGETS)].to_vec();
        targets.sort_by_key(|target| target.site);
        plan.target_count = targets.len() as u32;
        // SAFETY: zeros are a valid header, and no other process has it yet.
        let header = unsafe { &mut *session.memory.as_mut_ptr().cast::<Header>() };
        (header.magic, header.settings, header.plan) = (wire::MAGIC, settings, plan);
        header.harness = std::process::id().into();
        header.targets[..targets.len()].copy_from_slice(&targets);
        header.control.reset(&settings);
        Ok(session)
    }

    /// Opens the session of a running process by one of its descriptors.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file: File = fs_err::OpenOptions::new().read(true).write(true).open(path)?.into();
        let foreign = "the process was built by another version of cargo kcsan";
        ensure!(file.metadata()?.len() == wire::SESSION_BYTES as u64, foreign);
        let session = Self { memory: MmapRaw::map_raw(&file)?, file };
        ensure!(session.header().magic == wire::MAGIC, foreign);
        Ok(session)
    }

    /// The variable by which a process finds this session.
    pub(crate) fn variable(&self) -> (OsString, OsString) {
        let path = descriptor::path_of(&self.file);
        (wire::SESSION_VARIABLE.to_string_lossy().into_owned().into(), path.into())
    }

    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the mapping is a whole session, and the other side changes only its atomics.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    /// Gives the settings to a process that waits for them at its start.
    pub(crate) fn configure(&mut self, settings: Settings) {
        // SAFETY: the process reads nothing until we have exited.
        unsafe { (&raw mut (*self.memory.as_mut_ptr().cast::<Header>()).settings).write(settings) };
    }

    /// Keeps other helpers of the same process out until this is dropped.
    pub(crate) fn lock(&self) -> Result<()> {
        Ok(self.file.lock()?)
    }

    pub(crate) fn log(&self) -> Log<'_> {
        // SAFETY: the mapping is a whole session.
        unsafe { Log::of(self.memory.as_ptr().cast()) }
    }

    /// Makes room for the next schedule, once the last one has ended.
    pub(super) fn clear_log(&self) {
        let used =
            (self.header().log_end.swap(0, Relaxed) as usize).min(wire::SESSION_BYTES - wire::LOG_START);
        // SAFETY: the range is within the mapping, and nothing of ours borrows from it.
        unsafe { self.memory.as_mut_ptr().add(wire::LOG_START).write_bytes(0, used) };
    }

    pub(crate) fn counter(&self, counter: wire::Counter) -> u64 {
        self.header().control.counter(counter).load(Relaxed)
    }

    /// The programs that were started from a checked process, and are not instrumented.
    pub(crate) fn unchecked_children(&self) -> Vec<String> {
        let registry = &self.header().registry;
        let Some(attached) = registry.attached().map(Iterator::collect::<HashSet<u32>>) else {
            return Vec::new();
        };
        // After a failed `exec`, it is the last program that counts.
        let unchecked: HashMap<u32, _> =
            registry.started().filter(|(process, _)| !attached.contains(process)).collect();
        unchecked
            .into_values()
            .map(|program| String::from_utf8_lossy(&program.collect::<Vec<u8>>()).into_owned())
            .collect()
    }

    /// The filter commands that the process has been given.
    pub(crate) fn filter_commands(&self) -> Vec<String> {
        let text =
            String::from_utf8_lossy(&self.header().control.filter_text().collect::<Vec<u8>>()).into_owned();
        text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(str::to_owned).collect()
    }
}
