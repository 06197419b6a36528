//! Gives each checkout its own output directory, even where several share a target directory.
//!
//! Cargo names its files alike for two checkouts of one package, so each would run the other's binaries.
//! The first checkout takes `target/kcsan`, and any other gets `target/kcsan-HASH`.

use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::base::digest::digest;

const DIRECTORY: &str = "kcsan";
/// This file in the directory names the checkout that has taken it.
const OWNER_FILE: &str = "checkout";

/// A checkout that holds its target directory goes by the path to that, so that it can be moved.
fn name_of<'a>(root: &'a Path, target: &'a Path) -> &'a [u8] {
    target.strip_prefix(root).unwrap_or(root).as_os_str().as_bytes()
}

/// The directory of the checkout at `root`. This writes nothing.
pub(super) fn locate(root: &Path, target: &Path) -> PathBuf {
    let name = name_of(root, target);
    match std::fs::read(target.join(DIRECTORY).join(OWNER_FILE)) {
        Ok(owner) if owner != name => target.join(format!("{DIRECTORY}-{}", digest(name))),
        _ => target.join(DIRECTORY),
    }
}

/// Takes `target/kcsan` if no checkout has, and then does as [`locate`].
pub(super) fn claim(root: &Path, target: &Path) -> Result<PathBuf> {
    let (directory, owner) = (target.join(DIRECTORY), target.join(DIRECTORY).join(OWNER_FILE));
    if !owner.exists() {
        fs_err::create_dir_all(&directory)?;
        let mut draft =
            tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o666)).tempfile_in(&directory)?;
        draft.write_all(name_of(root, target))?;
        match draft.persist_noclobber(&owner) {
            Err(lost) if lost.error.kind() == ErrorKind::AlreadyExists => {}
            written => _ = written.with_context(|| format!("cannot write {}", owner.display()))?,
        }
    }
    Ok(locate(root, target))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_checkout_keeps_the_usual_directory_even_when_moved() {
        let scratch = tempfile::tempdir().unwrap();
        let [first, second, moved] = ["first", "second", "moved"].map(|name| scratch.path().join(name));
        let target = first.join("target");
        assert_eq!(claim(&first, &target).unwrap(), target.join("kcsan"));
        assert_ne!(claim(&second, &target).unwrap(), target.join("kcsan"));
        fs_err::rename(first, &moved).unwrap();
        assert_eq!(locate(&moved, &moved.join("target")), moved.join("target/kcsan"));
    }
}
