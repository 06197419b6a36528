//! Lends an open file to other processes.

use std::os::fd::AsRawFd;

/// A path that holds no space, and lasts for as long as this process keeps the file open.
pub(crate) fn path_of(file: &impl AsRawFd) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
