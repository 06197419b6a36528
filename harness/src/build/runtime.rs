//! The runtime as an object for the target.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, Result};
use kcsan_abi::recipe;
use kcsan_runtime::{OBJECT, OBJECT_TARGET, SOURCES};

use super::cache;
use super::toolchain::{Toolchain, output_of};
use crate::base::digest::digest;

/// The user's rustc compiles the runtime for a foreign target. The result is cached in `output` if the user's
/// cache cannot be written.
pub(super) fn object(toolchain: &Toolchain, output: &Path) -> Result<Cow<'static, [u8]>> {
    let target = toolchain.target;
    if target.name() == OBJECT_TARGET {
        return Ok(OBJECT.into());
    }
    let name = format!("runtime-{}", digest((OBJECT, SOURCES, &toolchain.description, target)));
    let directory = cache::shared(&name, output, |draft| {
        eprintln!("{:>12} the detector's runtime for {target}, once", "Compiling");
        let scratch = tempfile::tempdir_in(draft)?;
        for (name, text) in SOURCES {
            let path = scratch.path().join(name);
            fs_err::create_dir_all(path.parent().context("a source lies in a directory")?)?;
            fs_err::write(path, text)?;
        }
        recipe::runtime(&toolchain.rustc, target.name(), scratch.path(), scratch.path())
            .map_err(anyhow::Error::from)
            .and_then(|mut rustc| output_of(&mut rustc))
            .with_context(|| format!("cannot compile the detector's runtime for {target}"))?;
        Ok(fs_err::rename(scratch.path().join(recipe::OBJECT_FILE), draft.join(recipe::OBJECT_FILE))?)
    })?;
    Ok(fs_err::read(directory.join(recipe::OBJECT_FILE))?.into())
}
