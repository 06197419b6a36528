//! Writes a workflow, and the action that it uses, into the user's repository.

use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use kcsan_presets::Layers;

use super::matrix::MatrixArgs;
use super::source::Source;
use super::workspace;
use crate::output::inert;

const ACTION: &str = include_str!("../../templates/action.yml");
const WORKFLOW: &str = include_str!("../../templates/workflow.yml.in");
const ACTION_PATH: &str = ".github/actions/kcsan/action.yml";
const WORKFLOW_PATH: &str = ".github/workflows/kcsan.yml";

#[derive(Debug, clap::Args)]
pub(super) struct InitArgs {
    #[command(flatten)]
    matrix: MatrixArgs,
    /// How long the nightly hunt runs each test
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    duration: String,
    /// Let the nightly hunt run `explore`, which fails if a test fails in any schedule
    #[arg(long)]
    explore: bool,
    /// Where jobs get cargo-kcsan: a git `URL#REVISION`, its directory in the repository, `registry` or
    /// `installed` [default: where this binary came from]
    #[arg(long, value_name = "SOURCE")]
    install_from: Option<String>,
    /// Replace existing files
    #[arg(long)]
    force: bool,
}

fn duration(text: &str) -> Result<String, humantime::DurationError> {
    humantime::parse_duration(text).map(|_| text.to_owned())
}

impl InitArgs {
    pub fn run(self) -> Result<()> {
        let workspace = workspace::read(self.matrix.manifest_path.as_deref())?;
        self.write_around(workspace.workspace_root.as_std_path())
    }

    fn write_around(&self, workspace_root: &Path) -> Result<()> {
        let repository =
            workspace_root.ancestors().find(|directory| directory.join(".git").exists()).with_context(
                || format!("{} is not in a git repository; run `git init`", workspace_root.display()),
            )?;
        let manifest = workspace_root.strip_prefix(repository)?.join("Cargo.toml");
        let presets = self.matrix.presets(repository)?;
        for preset in &presets {
            Layers::preset(preset, repository)?.resolve()?;
            ensure!(
                Path::new(preset).is_relative() && !preset.starts_with("../"),
                "a runner has only the repository: give the path of {preset} from its root"
            );
        }
        let source = match &self.install_from {
            Some(text) => Source::chosen(text, repository)?,
            None => Source::of_this_binary(repository)?,
        };
        let workflow = self.workflow(&manifest.to_string_lossy(), &presets, &source)?;
        let files = [(repository.join(ACTION_PATH), ACTION), (repository.join(WORKFLOW_PATH), &workflow)];
        // Check both first, so that a refusal changes nothing.
        for (path, text) in &files {
            ensure!(
                self.force || is_free_for(path, text),
                "{} exists; pass --force to replace it",
                path.display()
            );
        }
        for (path, text) in &files {
            fs_err::create_dir_all(path.parent().expect("both files are under .github"))?;
            fs_err::write(path, text)?;
            eprintln!("wrote {}", inert(&path.to_string_lossy()));
        }
        source.caveat().inspect(|caveat| eprintln!("warning: {caveat}"));
        Ok(())
    }

    fn workflow(&self, manifest: &str, presets: &[String], source: &Source) -> Result<String> {
        let explores_at_night = "${{ github.event_name == 'schedule' && 'explore' || 'test' }}";
        let values = [
            ("@COMMAND@", if self.explore { explores_at_night } else { "test" }.to_owned()),
            ("@PRESETS@", quoted(&presets.join(","))?),
            ("@RUNNERS@", quoted(&self.matrix.runners(presets.len())?.join(","))?),
            ("@SHARDS@", self.matrix.shards.to_string()),
            ("@BY_PACKAGE@", self.matrix.by_package.to_string()),
            ("@ARGS@", quoted(if self.matrix.by_package { "" } else { "--workspace" })?),
            ("@DURATION@", self.duration.clone()),
            ("@INSTALL_FROM@", quoted(&source.to_string())?),
            ("@MANIFEST@", quoted(manifest)?),
        ];
        Ok(values.iter().fold(WORKFLOW.to_owned(), |text, (blank, value)| text.replace(blank, value)))
    }
}

fn is_free_for(path: &Path, text: &str) -> bool {
    let is_absent = path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    is_absent || fs_err::read(path).is_ok_and(|old| old == text.as_bytes())
}

/// A JSON string is a YAML string.
fn quoted(value: &str) -> Result<String> {
    ensure!(!value.contains("${{"), "GitHub would take `{value}` for an expression");
    Ok(serde_json::to_string(value)?)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use serde_json::Value;

    use super::*;
    use crate::ci::parse;

    fn args(words: &[&str]) -> InitArgs {
        parse(&[&["--install-from=installed", "--preset=strict"], words].concat()).unwrap()
    }

    fn workflow(args: &InitArgs, manifest: &str) -> Result<String> {
        args.workflow(manifest, &args.matrix.presets(Path::new(""))?, &Source::Installed)
    }

    #[test]
    fn options_reach_the_workflow_as_they_were_typed() {
        let args =
            args(&["--preset", "strict,a: \"b\" #c", "--shards", "3", "--by-package", "--duration", "2m"]);
        let text = workflow(&args, "my crate/Cargo.toml").unwrap();
        let jobs = &serde_norway::from_str::<Value>(&text).unwrap()["jobs"];
        let plan = &jobs["plan"]["steps"][1]["with"];
        assert_eq!(plan["preset"], "strict,a: \"b\" #c");
        assert_eq!((&plan["shards"], &plan["by-package"]), (&3.into(), &true.into()));
        assert_eq!(jobs["verdict"]["steps"][1]["with"]["manifest-path"], "my crate/Cargo.toml");
        assert!(text.contains("&& '2m' ||") && !text.contains("--workspace"));
    }

    #[test]
    fn the_tests_run_on_the_runners_of_the_plan() {
        let text = workflow(&args(&["--runner", "a, b-arm"]), "Cargo.toml").unwrap();
        let jobs = &serde_norway::from_str::<Value>(&text).unwrap()["jobs"];
        assert_eq!(jobs["plan"]["steps"][1]["with"]["runner"], "a,b-arm");
        assert!(jobs["test"]["runs-on"].as_str().unwrap().contains("matrix.runner"));
    }

    #[test]
    fn only_the_nightly_run_explores_and_only_on_request() {
        let command = |words| {
            let text = workflow(&args(words), "Cargo.toml").unwrap();
            serde_norway::from_str::<Value>(&text).unwrap()["jobs"]["test"]["steps"][1]["with"]["command"]
                .take()
        };
        assert_eq!(command(&[]), "test");
        assert_eq!(command(&["--explore"]), "${{ github.event_name == 'schedule' && 'explore' || 'test' }}");
    }

    #[test]
    fn nothing_typed_becomes_an_expression() {
        assert!(workflow(&args(&["--preset", "${{ github.sha }}"]), "Cargo.toml").is_err());
        assert!(parse::<InitArgs>(&["--duration", "1s' || 'x"]).is_err());
    }

    #[test]
    fn an_edited_file_is_only_replaced_by_force() {
        let repository = tempfile::tempdir().unwrap();
        let (action, workflow) = (repository.path().join(ACTION_PATH), repository.path().join(WORKFLOW_PATH));
        let workspace = repository.path().join("rust");
        fs::create_dir(repository.path().join(".git")).unwrap();
        args(&[]).write_around(&workspace).unwrap();
        args(&[]).write_around(&workspace).unwrap();

        fs::write(&workflow, "mine").unwrap();
        fs::remove_file(&action).unwrap();
        assert!(args(&[]).write_around(&workspace).unwrap_err().to_string().contains("--force"));
        assert_eq!((fs::read_to_string(&workflow).unwrap().as_str(), action.exists()), ("mine", false));

        args(&["--force"]).write_around(&workspace).unwrap();
        assert!(fs::read_to_string(&workflow).unwrap().contains("manifest-path: \"rust/Cargo.toml\""));
    }

    #[test]
    fn the_action_installs_this_version() {
        let action: Value = serde_norway::from_str(ACTION).unwrap();
        assert_eq!(action["inputs"]["version"]["default"], env!("CARGO_PKG_VERSION"));
    }
}
