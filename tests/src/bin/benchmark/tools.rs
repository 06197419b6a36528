//! The three ways to build and run a project.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use kcsan_tests::tsan::ThreadSanitizer;
use kcsan_tests::{cargo, project_path};

/// A row of the table that sums up: what is measured, our figure and ThreadSanitizer's.
pub type Headline = [String; 3];

pub struct Tools {
    kcsan: PathBuf,
    tsan: ThreadSanitizer,
    pub target: PathBuf,
}

impl Tools {
    pub fn new(kcsan: PathBuf) -> Result<Self> {
        Ok(Self { kcsan, tsan: ThreadSanitizer::prepare()?, target: project_path("target/benchmark") })
    }

    pub fn native(&self, project: &Path) -> Command {
        let mut cargo = cargo(project);
        cargo.env("CARGO_TARGET_DIR", &self.target);
        cargo
    }

    pub fn ours(&self, project: &Path) -> Command {
        let mut tool = Command::new(&self.kcsan);
        tool.current_dir(project).env("CARGO_TARGET_DIR", &self.target);
        tool
    }

    pub fn tsan(&self, project: &Path) -> Command {
        let mut cargo = self.tsan.cargo(project);
        cargo.env("CARGO_TARGET_DIR", self.target.join("tsan"));
        cargo
    }
}
