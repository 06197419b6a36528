//! The process's memory, as `/proc` tells of it.

use super::syscall::File;
use crate::wire::SESSION_NAME;

/// Whether some memory other than a session is mapped as shared.
pub fn has_shared_memory() -> bool {
    let Some(file) = File::open(c"/proc/self/maps", false) else { return false };
    let (mut buffer, mut line, mut length, mut is_found) = ([0; 512], [0; 160], 0, false);
    while let read @ 1.. = file.read(&mut buffer) {
        for &byte in buffer.iter().take(read) {
            if byte == b'\n' {
                is_found |= is_shared(&line[..core::mem::take(&mut length)]);
            } else if let Some(place) = line.get_mut(length) {
                (*place, length) = (byte, length + 1);
            }
        }
    }
    file.close();
    is_found
}

fn is_shared(line: &[u8]) -> bool {
    let session = SESSION_NAME.to_bytes();
    matches!(line.split(|&byte| byte == b' ').nth(1), Some([_, _, _, b's']))
        // glibc maps this to convert text, and nothing writes it.
        && !line.ends_with(b"/gconv-modules.cache")
        && !line.windows(session.len()).any(|part| part == session)
}
