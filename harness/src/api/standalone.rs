//! Serves a binary that runs on its own. It calls us to read its options and to name its races.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use kcsan_presets::{Config, DEFAULT_PRESET, Layers};
use kcsan_runtime::wire::{self, Plain, Sidecar};
use serde::{Deserialize, Serialize};

use crate::base::atomic_file;
use crate::config::filter::Filter;
use crate::evidence::naming::Namer;
use crate::model::{Race, settings};
use crate::run::Session;
use crate::run::events::{Event, Reader};

/// What follows the [`Sidecar`] in its file.
#[derive(Serialize, Deserialize)]
struct Recorded {
    options: String,
    filter: Filter,
}

fn sidecar_of(executable: &Path) -> PathBuf {
    let mut path = executable.as_os_str().to_owned();
    path.push(wire::SIDECAR_SUFFIX);
    path.into()
}

pub(crate) fn write_sidecar(
    executable: &Path,
    config: &Config,
    filter: &Filter,
    helper: &Path,
) -> Result<()> {
    let mut sidecar = Sidecar { magic: wire::MAGIC, settings: settings::of(config), ..Plain::zeroed() };
    let helper = helper.as_os_str().as_bytes();
    if helper.len() < sidecar.helper.len() {
        sidecar.helper[..helper.len()].copy_from_slice(helper);
    }
    let recorded = serde_json::to_vec(&Recorded { options: config.describe(), filter: filter.clone() })?;
    atomic_file::write(&sidecar_of(executable), &[sidecar.as_bytes(), &recorded].concat())
}

/// The configuration of a running program: that of its build, under `KCSAN_OPTIONS`.
pub(crate) fn configuration(executable: &Path) -> Result<(Config, Filter)> {
    let bytes = std::fs::read(sidecar_of(executable)).unwrap_or_default();
    let rest = Sidecar::split_from(&bytes).filter(|(sidecar, _)| sidecar.magic == wire::MAGIC);
    let (mut layers, filter) = match rest.and_then(|(_, rest)| serde_json::from_slice(rest).ok()) {
        Some(Recorded { options, filter }) => (Layers::from_description(DEFAULT_PRESET, &options)?, filter),
        None => (Layers::preset(DEFAULT_PRESET, Path::new(""))?, Filter::default()),
    };
    layers.environment()?;
    Ok((layers.resolve()?, filter))
}

/// Under an emulator, `exe` is the emulator, and the program is among the files that it has mapped.
fn executable_of(process: &Path) -> Result<PathBuf> {
    let own = fs_err::read_link(process.join("exe"))?;
    let maps = std::fs::read(process.join("maps")).unwrap_or_default();
    let mapped = maps.split(|&byte| byte == b'\n').filter_map(|line| {
        Some(Path::new(OsStr::from_bytes(&line[line.iter().position(|&byte| byte == b'/')?..])))
    });
    let built = [own.as_path()].into_iter().chain(mapped).find(|file| sidecar_of(file).is_file());
    Ok(built.unwrap_or(&own).into())
}

/// Does a job for the process that owns `descriptor`, a path of the form `/proc/PID/fd/N`.
pub fn serve(job: &str, descriptor: &Path, mut print: impl FnMut(&Race)) -> Result<()> {
    let mut session = Session::open(descriptor)?;
    let process = descriptor.ancestors().nth(2).context("not a process's descriptor")?;
    let (config, filter) = configuration(&executable_of(process)?)?;
    if job == "configure" {
        session.configure(settings::of(&config));
        return Ok(());
    }
    session.lock()?;
    let filter = filter.with_commands(&session.filter_commands());
    let (mut namer, mut reader, header) =
        (Namer::new(filter.root.clone(), &config), Reader::default(), session.header());
    let printed = header.printed_to.load(Relaxed);
    while let Some(event) = reader.next(session.log(), job != "finish") {
        if let Event::Race(raw) = event
            && reader.bytes_read() > printed
            && raw.race.watcher.capture == 0
            && let Some(named) = namer.name(&raw, &filter).filter(|named| named.race.suppressed_by.is_none())
        {
            header.printed_races.fetch_add(1, Relaxed);
            print(&named.race);
        }
    }
    header.printed_to.fetch_max(reader.bytes_read(), Relaxed);
    Ok(())
}
