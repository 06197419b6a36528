//! Tells one build of a test from another, and not one checkout from another.
//!
//! The bytes of a binary will not do, since they hold absolute paths.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use addr2line::gimli::{self, EndianSlice, LittleEndian};
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};

use crate::base::digest;

/// A hash of the name and size of each function, and of the sources in `root` that are not in `generated`.
pub(crate) fn build_id(executable: &Path, root: &Path, generated: &Path) -> u32 {
    let bytes = std::fs::read(executable).unwrap_or_default();
    let Ok(file) = object::File::parse(&*bytes) else { return 0 };
    let functions = file.symbols().filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.size() > 0);
    // What follows a dot and a word, as in `.llvm.123`, is a hash of the whole module.
    let functions: BTreeSet<(&str, u64)> = functions
        .filter_map(|symbol| Some((symbol.name().ok()?.split(".llvm.").next()?, symbol.size())))
        .collect();
    let sources = source_files(&file).unwrap_or_default().into_iter().map(|path| root.join(path));
    let sources = sources.filter(|path| path.starts_with(root) && !path.starts_with(generated));
    let text = |path| Some(digest::number(std::fs::read_to_string(path).ok()?.replace('\r', "")));
    digest::number((functions, sources.filter_map(text).collect::<BTreeSet<u64>>())) as u32
}

fn source_files(file: &object::File<'_>) -> gimli::Result<BTreeSet<PathBuf>> {
    let sections = gimli::DwarfSections::load(|id| {
        let data = file.section_by_name(id.name()).and_then(|section| section.uncompressed_data().ok());
        Ok::<_, gimli::Error>(data.unwrap_or_default())
    })?;
    let dwarf = sections.borrow(|section| EndianSlice::new(section, LittleEndian));
    let (mut paths, mut headers) = (BTreeSet::new(), dwarf.units());
    while let Some(header) = headers.next()? {
        let unit = dwarf.unit(header)?;
        let Some(lines) = unit.line_program.as_ref().map(|program| program.header()) else { continue };
        for entry in lines.file_names() {
            let mut path =
                PathBuf::from(&*unit.comp_dir.map(|name| name.to_string_lossy()).unwrap_or_default());
            for part in entry.directory(lines).into_iter().chain([entry.path_name()]) {
                path.push(&*dwarf.attr_string(&unit, part)?.to_string_lossy());
            }
            paths.insert(path);
        }
    }
    Ok(paths)
}
