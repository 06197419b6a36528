//! The processes that started this one, as `/proc` tells of them.

use core::ffi::CStr;

use super::syscall::{File, process_id};

const MOST_ANCESTORS: usize = 16;

/// Calls `read` with each byte of a process's file, until it returns false. `name` ends in a zero.
fn read_file(process: u32, name: &[u8], mut read: impl FnMut(u8) -> bool) {
    let digits =
        (0..=process.max(1).ilog10()).rev().map(|place| b'0' + (process / 10u32.pow(place) % 10) as u8);
    let mut buffer = [0; 1024];
    let path = b"/proc/".iter().copied().chain(digits).chain(name.iter().copied());
    buffer.iter_mut().zip(path).for_each(|(cell, byte)| *cell = byte);
    let Some(file) = File::open(CStr::from_bytes_until_nul(&buffer).unwrap_or_default(), false) else {
        return;
    };
    loop {
        let length = file.read(&mut buffer);
        if length == 0 || !buffer.iter().take(length).all(|&byte| read(byte)) {
            return file.close();
        }
    }
}

/// Returns the parent and the process group, or zeros.
fn parent_and_group(process: u32) -> [u32; 2] {
    // They are the second and third fields after the name, which may itself hold a parenthesis.
    let (mut found, mut field) = ([0u32; 2], 0usize);
    read_file(process, b"/stat\0", |byte| {
        match (byte, found.get_mut(field.wrapping_sub(2))) {
            (b')', _) => (found, field) = ([0; 2], 0),
            (b' ', _) => field += 1,
            (b'0'..=b'9', Some(number)) => {
                *number = number.wrapping_mul(10).wrapping_add((byte - b'0').into())
            }
            _ => {}
        }
        true
    });
    found
}

/// Returns this process and its ancestors, nearest first. The group's leader comes last, in case we are an
/// orphan.
pub fn lineage() -> impl Iterator<Item = u32> {
    let parent = |&process: &u32| Some(parent_and_group(process)[0]).filter(|&parent| parent != 0);
    let leader = core::iter::once_with(|| parent_and_group(process_id())[1]);
    core::iter::successors(Some(process_id()), parent).take(MOST_ANCESTORS).chain(leader)
}

/// Looks a variable up in the initial environment of the nearest ancestor that has it.
pub fn ancestral_variable<'a>(name: &CStr, value: &'a mut [u8]) -> Option<&'a CStr> {
    let name = name.to_bytes();
    let has_it = |process| {
        // `matched` counts the bytes read of the current entry. It is `None` once the name has differed.
        let (mut matched, mut is_found) = (Some(0), false);
        read_file(process, b"/environ\0", |byte| {
            matched = match matched {
                Some(at) if at > name.len() => {
                    is_found = byte == 0;
                    value.get_mut(at - name.len() - 1).map(|cell| *cell = byte).map(|()| at + 1)
                }
                _ if byte == 0 => Some(0),
                at => at.filter(|&at| byte == *name.get(at).unwrap_or(&b'=')).map(|at| at + 1),
            };
            !is_found
        });
        is_found
    };
    lineage().skip(1).any(has_it).then(|| CStr::from_bytes_until_nul(value).ok())?
}
