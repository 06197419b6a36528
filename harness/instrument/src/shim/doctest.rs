//! Keeps the program that rustdoc makes of a doctest, since debug information counts its lines.

use std::ffi::OsString;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::{env, fs, io};

use crate::protocol::{self, Entries, key};

unsafe extern "C" {
    safe fn dup2(from: i32, to: i32) -> i32;
}

/// Copies standard input to a file beside the output, from which rustc then reads it.
pub fn keep_source(arguments: &[OsString]) -> io::Result<()> {
    let output = arguments.iter().skip_while(|argument| *argument != "-o").nth(1).map(Path::new);
    let Some(output) = output.filter(|_| arguments.iter().any(|argument| argument == "-")) else {
        return Ok(());
    };
    let (source, mut origin) = (output.with_extension(protocol::DOCTEST_SOURCE), Entries::default());
    fs::write(&source, io::read_to_string(io::stdin())?)?;
    origin.extend(
        key::ARGUMENT,
        ["UNSTABLE_RUSTDOC_TEST_PATH", "UNSTABLE_RUSTDOC_TEST_LINE"].iter().filter_map(env::var_os),
    );
    fs::write(output.with_extension(protocol::DOCTEST_ORIGIN), origin.to_bytes())?;
    if dup2(fs::File::open(source)?.as_raw_fd(), 0) < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
