//! Lends an open file to other processes.

use std::os::fd::AsRawFd;

/// Returns a path without spaces, which is valid while this process keeps the file open.
pub(crate) fn path_of(file: &impl AsRawFd) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
