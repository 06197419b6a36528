//! Turns the paths in a report into paths from the repository's root, as GitHub wants them.

use std::path::{Component, Path, PathBuf};

use kcsan_harness::{Access, Frame};

pub(super) struct Repository {
    root: PathBuf,
    workspace_root: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SourceLine {
    pub path: String,
    pub line: u32,
}

impl Repository {
    /// `checkout` is `GITHUB_WORKSPACE`. The repository is that directory or one inside it.
    pub fn around(workspace_root: &Path, checkout: Option<&Path>) -> Self {
        let resolve = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let workspace_root = resolve(workspace_root);
        let checkout = checkout.map(resolve).filter(|checkout| workspace_root.starts_with(checkout));
        let is_root = |directory: &&Path| match &checkout {
            // A submodule has a `.git` file, and is not the repository that the workflow runs for.
            Some(checkout) => directory == checkout || directory.join(".git").is_dir(),
            None => directory.join(".git").exists(),
        };
        let root = workspace_root.ancestors().find(is_root).unwrap_or(&workspace_root).to_owned();
        Self { root, workspace_root }
    }

    /// Where the access is or, if that is in a dependency, the repository's nearest call to it.
    pub fn locate(&self, access: &Access) -> Option<SourceLine> {
        self.source_line(access.top()?).or_else(|| self.first_line(&access.frames))
    }

    /// The innermost line of a stack that is in the repository.
    pub fn first_line(&self, frames: &[Frame]) -> Option<SourceLine> {
        let mut lines = frames.iter().filter_map(|frame| self.source_line(frame));
        // Some of std's paths are relative too.
        lines.find(|line| self.root.join(&line.path).is_file())
    }

    pub fn source_line(&self, frame: &Frame) -> Option<SourceLine> {
        Some(SourceLine {
            path: self.relative(frame.file.as_deref()?)?,
            line: frame.line.filter(|&line| line > 0)?,
        })
    }

    /// Stands in for a place that is unknown.
    pub fn manifest(&self) -> SourceLine {
        SourceLine { path: self.relative("Cargo.toml").expect("the workspace is in the repository"), line: 1 }
    }

    fn relative(&self, file: &str) -> Option<String> {
        let mut path = PathBuf::new();
        for component in self.workspace_root.join(file).components() {
            if component == Component::ParentDir {
                path.pop();
            } else {
                path.push(component);
            }
        }
        Some(path.strip_prefix(&self.root).ok()?.to_string_lossy().into_owned())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::output::samples::frame;

    #[test]
    fn paths_start_at_the_repository() {
        let checkout = tempfile::tempdir().unwrap();
        let workspace = checkout.path().join("clone/rust");
        fs::create_dir_all(&workspace).unwrap();
        assert_eq!(
            Repository::around(&workspace, Some(checkout.path())).manifest().path,
            "clone/rust/Cargo.toml"
        );

        fs::create_dir(checkout.path().join("clone/.git")).unwrap();
        for checkout in [Some(checkout.path()), Some(Path::new("/elsewhere")), None] {
            let repository = Repository::around(&workspace, checkout);
            assert_eq!(repository.relative("./src/lib.rs").unwrap(), "rust/src/lib.rs");
            assert_eq!(repository.relative("../c/ring.c").unwrap(), "c/ring.c");
            assert_eq!(repository.relative("../../outside.c"), None);
        }
    }

    #[test]
    fn a_race_in_a_dependency_is_placed_at_its_caller() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("main.rs"), "").unwrap();
        let mut access = Access::default();
        access.frames = vec![
            frame("queue::push", "/registry/queue/src/lib.rs", 1),
            frame("std::thread::scope", "library/std/src/thread/scoped.rs", 2),
            frame("demo::main", "main.rs", 3),
        ];
        let located = Repository::around(root.path(), Some(root.path())).locate(&access);
        assert_eq!(located, Some(SourceLine { path: "main.rs".into(), line: 3 }));
    }
}
