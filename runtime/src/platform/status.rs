//! What the kernel says of an open file or socket.

use super::processor::{FileStatus, call, syscall};
use super::syscall::File;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    /// A regular file or a directory.
    Stored,
    /// /dev/null, /dev/zero or a source of random numbers.
    StatelessDevice,
    Other,
}

/// A `sockaddr_in` or a `sockaddr_in6`, padded with zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct InternetAddress([u16; 14]);

impl InternetAddress {
    pub fn port(self) -> u16 {
        self.0[1]
    }
}

pub fn status_of(file: File) -> Option<FileStatus> {
    let mut status = FileStatus::default();
    // SAFETY: fstat writes one status.
    (unsafe { syscall(call::FSTAT, [file.0, &raw mut status as usize]) } == 0).then_some(status)
}

pub fn kind_of(status: FileStatus) -> FileKind {
    const DEVICE: u32 = 2;
    const DIRECTORY: u32 = 4;
    const REGULAR: u32 = 8;
    match (status.mode >> 12, status.represented_device) {
        (DIRECTORY | REGULAR, _) => FileKind::Stored,
        (DEVICE, 0x103 | 0x105 | 0x108 | 0x109) => FileKind::StatelessDevice,
        _ => FileKind::Other,
    }
}

/// The local and the remote address of a connected IPv4 or IPv6 socket.
pub fn internet_addresses(socket: File) -> Option<[InternetAddress; 2]> {
    const FAMILIES: [u16; 2] = [2, 10];
    let ask = |number| {
        let (mut address, mut length) = (InternetAddress([0; 14]), size_of::<InternetAddress>() as u32);
        // SAFETY: both calls write at most `length` bytes, and the length.
        let result =
            unsafe { syscall(number, [socket.0, &raw mut address as usize, &raw mut length as usize]) };
        (result == 0 && FAMILIES.contains(&address.0[0])).then_some(address)
    };
    Some([ask(call::GETSOCKNAME)?, ask(call::GETPEERNAME)?])
}
