//! Writes a file so that readers find either the old contents or the new, never a part.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

/// Linux follows no more links than this either.
const MAX_LINKS: usize = 40;

/// Replaces `path`, keeping its permissions and any link that leads to it. Creates its directory.
///
/// Pipes, devices and open descriptors such as `/dev/stdout` cannot be replaced and are written to.
pub fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    write_with(path, |writer| writer.write_all(bytes))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn write_with(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    if path == Path::new("/dev/stdout") {
        // Opening it again would fail for a socket, and would not share a file's offset.
        let mut stdout = io::stdout().lock();
        return fill(&mut stdout).and_then(|()| stdout.flush());
    }
    fs::create_dir_all(directory_of(path))?;
    let Some(target) = replaceable_target(path)? else {
        return fill(&mut File::options().append(true).open(path)?);
    };
    let mut draft = tempfile::Builder::new()
        .prefix(".kcsan-")
        // The umask narrows this, as for any new file.
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(directory_of(&target))?;
    if let Ok(old) = fs::metadata(&target) {
        draft.as_file().set_permissions(old.permissions())?;
    }
    fill(draft.as_file_mut())?;
    // Some file systems only report a full disk here.
    draft.as_file().sync_all()?;
    draft.persist(&target)?;
    Ok(())
}

/// The regular or absent file that `path` leads to.
fn replaceable_target(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let directory = directory_of(&path).canonicalize()?;
        if directory.starts_with("/proc") {
            return Ok(None);
        }
        match fs::symlink_metadata(&path) {
            Ok(metadata) if metadata.is_symlink() => path = directory.join(fs::read_link(&path)?),
            Ok(metadata) => return Ok(metadata.is_file().then_some(path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(path)),
            Err(error) => return Err(error),
        }
    }
    Err(io::Error::other("too many levels of symbolic links"))
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn keeps_links_and_permissions() {
        let directory = tempfile::tempdir().unwrap();
        let (file, link) = (directory.path().join("file"), directory.path().join("link"));
        symlink("file", &link).unwrap();
        write(&link, b"old").unwrap();
        fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
        write(&link, b"new").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read(&file).unwrap(), b"new");
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);
    }

    #[test]
    fn a_full_disk_leaves_the_old_file_and_no_draft() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("file");
        write(&file, b"old").unwrap();
        let result = write_with(&file, |writer| {
            writer.write_all(b"ne")?;
            Err(io::ErrorKind::StorageFull.into())
        });
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::StorageFull);
        assert_eq!(fs::read(&file).unwrap(), b"old");
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    }

    #[test]
    fn an_error_names_the_file_and_the_cause() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("taken/by/file");
        fs::write(directory.path().join("taken"), "").unwrap();
        let message = format!("{:#}", write(&file, b"").unwrap_err());
        assert!(
            message.starts_with(&format!("cannot write {}: Not a directory", file.display())),
            "{message}"
        );
    }

    #[test]
    fn an_open_descriptor_is_appended_to() {
        let mut log = tempfile::NamedTempFile::new().unwrap();
        log.write_all(b"first ").unwrap();
        write(Path::new(&format!("/dev/fd/{}", log.as_raw_fd())), b"second").unwrap();
        assert_eq!(fs::read(log.path()).unwrap(), b"first second");
    }
}
