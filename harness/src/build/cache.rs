//! Directories that are made once, and named by a hash of all that went into them.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};

const KEPT_UNUSED: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Fills a draft and renames it, so that an invocation that runs beside this one sees all or nothing.
pub(super) fn create_once(directory: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    if directory.is_dir() {
        return Ok(());
    }
    let parent = directory.parent().context("the tools have a parent directory")?;
    fs_err::create_dir_all(parent)?;
    let draft = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o777)).tempdir_in(parent)?;
    fill(draft.path())?;
    match fs_err::rename(draft.path(), directory) {
        Err(_) if directory.is_dir() => Ok(()),
        renamed => Ok(renamed?),
    }
}

/// Opens the user's cache and its lock file, or one in `fallback` if that cannot be written.
fn root(fallback: &Path) -> Result<(PathBuf, File)> {
    let base = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let own =
        base.or_else(|| Some(std::env::home_dir()?.join(".cache"))).map(|base| base.join("cargo-kcsan"));
    let open = |root: PathBuf| {
        fs_err::create_dir_all(&root)?;
        let lock = fs_err::OpenOptions::new().append(true).create(true).open(root.join("lock"))?;
        Ok((root, lock.into()))
    };
    own.and_then(|own| open(own).ok()).map_or_else(|| open(fallback.join("cache")), Ok)
}

/// Returns a directory in the cache that all workspaces share. Only one invocation fills it.
pub(super) fn shared(name: &str, fallback: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let (root, lock) = root(fallback)?;
    let directory = root.join(name);
    if !directory.is_dir() {
        // If locking fails, the work may only be done twice.
        _ = lock.lock();
        remove_unused(&root);
        create_once(&directory, fill)?;
    }
    _ = File::open(&directory).and_then(|directory| directory.set_modified(SystemTime::now()));
    Ok(directory)
}

fn remove_unused(root: &Path) {
    for entry in root.read_dir().into_iter().flatten().flatten() {
        let age = entry.metadata().and_then(|data| data.modified()).ok().and_then(|used| used.elapsed().ok());
        if age.is_some_and(|age| age > KEPT_UNUSED) {
            _ = std::fs::remove_dir_all(entry.path());
        }
    }
}
