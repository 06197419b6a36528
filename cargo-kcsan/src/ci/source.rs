//! Where a workflow's jobs get cargo-kcsan from.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use serde_json::Value;

const PACKAGE: &str = env!("CARGO_PKG_NAME");
const CRATES_IO: &str = "registry+https://github.com/rust-lang/crates.io-index";
const CHOICES: &str = "pass --install-from with `https://HOST/REPOSITORY#REVISION`, with the tool's directory \
    in this repository, or with `installed` if your runners have it";

/// Displays as the action's `install-from`.
#[derive(Debug, PartialEq)]
pub(super) enum Source {
    Registry,
    Installed,
    /// A URL, and `#REVISION` if there is one.
    Git(String),
    /// From the repository's root.
    Directory(PathBuf),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Registry => f.write_str("registry"),
            Self::Installed => f.write_str("installed"),
            Self::Git(url) => f.write_str(url),
            Self::Directory(path) => Path::new(".").join(path).display().fmt(f),
        }
    }
}

impl Source {
    pub fn chosen(text: &str, repository: &Path) -> Result<Self> {
        match text.trim() {
            "registry" => Ok(Self::Registry),
            "installed" => Ok(Self::Installed),
            url if url.contains("://") => {
                ensure!(!has_credentials(url), "this URL holds credentials, which a workflow would publish");
                ensure!(!url.ends_with('#'), "the revision after `#` is missing");
                Ok(Self::Git(url.trim_start_matches("git+").into()))
            }
            path => Self::directory(&repository.join(path), repository).with_context(|| {
                format!("`{path}` is neither a URL nor the source of {PACKAGE} in this repository; {CHOICES}")
            }),
        }
    }

    /// Where this binary came from, if a runner can get it there too.
    pub fn of_this_binary(repository: &Path) -> Result<Self> {
        let built_in = || format!("path+file://{}", env!("CARGO_MANIFEST_DIR").replace('%', "%25"));
        Self::of_origin(&installed_from().unwrap_or_else(built_in), repository)
    }

    /// What the user must do before a job can install from here.
    pub fn caveat(&self) -> Option<&'static str> {
        match self {
            Self::Registry if installed_from().as_deref() != Some(CRATES_IO) => {
                Some("this binary is not from crates.io, so check that its version is published there")
            }
            Self::Installed => Some("GitHub's runners lack cargo-kcsan, so set `runs-on` to yours"),
            Self::Git(url) if !is_public(url) => {
                Some("GitHub's runners cannot fetch that URL as they are, so set `runs-on` to yours")
            }
            _ => None,
        }
    }

    /// `origin` is one of cargo's source ids.
    fn of_origin(origin: &str, repository: &Path) -> Result<Self> {
        if origin == CRATES_IO {
            return Ok(Self::Registry);
        }
        let (address, commit) = origin.split_once('#').unwrap_or((origin, ""));
        let (kind, url) = address.split('?').next().unwrap_or(address).split_once('+').unwrap_or_default();
        let local = url.strip_prefix("file://").map(|path| percent_decode_str(path).decode_utf8_lossy());
        let found = match (kind, local.as_deref().map(Path::new)) {
            ("git", None) => is_public(url).then(|| Self::Git(format!("{url}#{commit}"))),
            ("git", Some(clone)) => Self::upstream(clone, commit),
            ("path", Some(directory)) => Self::directory(directory, repository).or_else(|| {
                // A runner cannot fetch changes that were never committed.
                git(directory, &["ls-files", "--error-unmatch", "Cargo.toml"])?;
                git(directory, &["diff", "--quiet", "HEAD"])?;
                Self::upstream(directory, &git(directory, &["rev-parse", "HEAD"])?)
            }),
            _ => None,
        };
        let Some(source) = found else {
            let place = local.as_deref().unwrap_or("a private address");
            bail!("this {PACKAGE} was built from {place}, which a runner cannot reach; {CHOICES}");
        };
        Ok(source)
    }

    /// Takes the package's directory, or that of the workspace around it.
    fn directory(path: &Path, repository: &Path) -> Option<Self> {
        let is_package = |directory: &PathBuf| {
            let manifest = std::fs::read_to_string(directory.join("Cargo.toml")).unwrap_or_default();
            manifest.lines().any(|line| line.trim() == format!("name = \"{PACKAGE}\""))
        };
        let package =
            [path.to_owned(), path.join(PACKAGE)].into_iter().find(is_package)?.canonicalize().ok()?;
        Some(Self::Directory(package.strip_prefix(repository.canonicalize().ok()?).ok()?.into()))
    }

    /// A public remote of `clone` that is known to have `commit`.
    fn upstream(clone: &Path, commit: &str) -> Option<Self> {
        git(clone, &["remote"])?.lines().find_map(|remote| {
            let url = git(clone, &["remote", "get-url", remote]).filter(|url| is_public(url))?;
            let holders =
                git(clone, &["for-each-ref", "--contains", commit, &format!("refs/remotes/{remote}")])?;
            (!holders.is_empty()).then(|| Self::Git(format!("{url}#{commit}")))
        })
    }
}

/// The source id that `cargo install` noted beside this binary's directory.
fn installed_from() -> Option<String> {
    let notes = std::fs::read(env::current_exe().ok()?.parent()?.with_file_name(".crates2.json")).ok()?;
    let notes: Value = serde_json::from_slice(&notes).ok()?;
    let prefix = format!("{PACKAGE} {} (", env!("CARGO_PKG_VERSION"));
    let mut installs = notes["installs"].as_object()?.keys();
    installs.find_map(|id| Some(id.strip_prefix(&prefix)?.strip_suffix(')')?.to_owned()))
}

fn git(directory: &Path, arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").current_dir(directory).args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn web_authority(url: &str) -> Option<&str> {
    let (scheme, rest) = url.split_once("://")?;
    rest.split('/').next().filter(|_| scheme.ends_with("https") || scheme.ends_with("http"))
}

fn has_credentials(url: &str) -> bool {
    web_authority(url).is_some_and(|authority| authority.contains('@'))
}

/// We judge by the URL alone: it must name a host on the web, and need no key.
fn is_public(url: &str) -> bool {
    let host = web_authority(url).and_then(|authority| authority.split(':').next()).unwrap_or_default();
    let is_top_level = |label: &str| {
        label.starts_with(char::is_alphabetic) && !["localhost", "local", "internal"].contains(&label)
    };
    !has_credentials(url) && host.rsplit_once('.').is_some_and(|(_, label)| is_top_level(label))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(origin: &str) -> Result<String> {
        Source::of_origin(origin, Path::new("/absent")).map(|source| source.to_string())
    }

    #[test]
    fn only_a_public_origin_is_taken() {
        assert_eq!(of(CRATES_IO).unwrap(), "registry");
        assert_eq!(of("git+https://example.com/k?branch=b#12ab").unwrap(), "https://example.com/k#12ab");
        for private in [
            "git+ssh://git@example.com/k#12ab",
            "git+https://me:secret@example.com/k#12ab",
            "git+http://localhost:80/k#12ab",
            "git+file:///absent#12ab",
            "sparse+https://example.com/index/",
        ] {
            let error = of(private).unwrap_err().to_string();
            assert!(error.contains("--install-from") && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn a_clone_stands_for_its_remote_once_that_has_all_of_it() {
        let clone = tempfile::Builder::new().prefix("my clone").tempdir().unwrap();
        let run = |line: &str| git(clone.path(), &Vec::from_iter(line.split(' '))).unwrap();
        let origin = format!("path+file://{}", clone.path().display()).replace(' ', "%20");
        fs_err::write(clone.path().join("Cargo.toml"), "name = \"cargo-kcsan\"").unwrap();
        for line in ["init", "add .", "-c user.name=a -c user.email=a commit --no-gpg-sign -m a"] {
            run(line);
        }
        run("remote add origin https://example.com/k");
        assert!(of(&origin).is_err());
        run("update-ref refs/remotes/origin/main HEAD");
        assert_eq!(of(&origin).unwrap(), format!("https://example.com/k#{}", run("rev-parse HEAD")));
        assert_eq!(Source::of_origin(&origin, clone.path()).unwrap(), Source::Directory("".into()));
        fs_err::write(clone.path().join("Cargo.toml"), "").unwrap();
        assert!(of(&origin).is_err());
    }

    #[test]
    fn a_choice_that_cannot_work_is_refused() {
        let repository = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
        assert_eq!(Source::chosen(".", repository).unwrap().to_string(), "./cargo-kcsan");
        for text in ["harness", "git@example.com:k", "https://example.com/k#", "https://a:b@example.com/k"] {
            assert!(Source::chosen(text, repository).is_err(), "{text}");
        }
    }
}
