//! Names the objects and libraries that were linked in without hooks.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use cargo_metadata::{Artifact, BuildScript};
use memmap2::Mmap;
use object::read::archive::ArchiveFile;
use object::read::elf::{Dyn, ElfFile64};
use object::{Endianness, Object, ObjectSymbol, SymbolKind, elf};

type Elf<'a> = ElfFile64<'a, Endianness>;

/// Each instrumented object calls one of these.
const CONSTRUCTORS: [&str; 2] = ["__kcsan_init", "__tsan_init"];
/// Every program has these, or they are ours.
const SYSTEM_LIBRARIES: [&str; 10] = [
    "ld-linux",
    "libc.",
    "libm.",
    "libdl.",
    "librt.",
    "libutil.",
    "libpthread.",
    "libgcc_s.",
    "libstd-",
    "libkcsan",
];
const MOST_MEMBERS_NAMED: usize = 3;

/// `scripts` are those that ran for the target.
pub(super) fn names(scripts: &[BuildScript], artifacts: &[Artifact]) -> Vec<String> {
    let executables = artifacts.iter().filter_map(|artifact| artifact.executable.as_ref());
    let maps: Vec<Mmap> = executables.filter_map(|path| map(path.as_ref())).collect();
    let programs: Vec<Elf> = maps.iter().filter_map(|map| Elf::parse(&map[..]).ok()).collect();
    // A Rust `dylib` lies beside the other files that cargo made of its crate.
    let built = artifacts
        .iter()
        .flat_map(|artifact| &artifact.filenames)
        .filter(|file| file.extension() == Some("so"));
    let built = built.filter_map(|file| file.as_std_path().parent());
    let directories: BTreeSet<&Path> = scripts.iter().flat_map(search_path).chain(built).collect();

    let needed: BTreeSet<&str> = programs.iter().flat_map(needed_libraries).collect();
    let has_hooks = |name: &str| {
        let mut copies = directories.iter().filter_map(|directory| map(&directory.join(name)));
        copies.any(|map| {
            Elf::parse(&map[..]).is_ok_and(|library| calls_a_constructor(library.dynamic_symbols()))
        })
    };
    let is_system = |path: &str| {
        SYSTEM_LIBRARIES
            .iter()
            .any(|prefix| path.rsplit('/').next().is_some_and(|name| name.starts_with(prefix)))
    };
    let mut names: BTreeSet<String> =
        needed.into_iter().filter(|name| !is_system(name) && !has_hooks(name)).map(Into::into).collect();

    let mut candidates = static_candidates(scripts, &directories);
    candidates.retain(|path| !is_system(&path.to_string_lossy()));
    if !candidates.is_empty() {
        let linked: HashSet<&str> = programs.iter().flat_map(functions).collect();
        names.extend(candidates.iter().filter_map(|path| describe(path, &linked)));
    }
    names.into_iter().collect()
}

fn map(path: &Path) -> Option<Mmap> {
    // SAFETY: linkers and package managers replace such files, and do not write into them.
    unsafe { Mmap::map(&fs::File::open(path).ok()?) }.ok()
}

/// A path may start with a kind, as in `native=/usr/lib`.
fn search_path(script: &BuildScript) -> impl Iterator<Item = &Path> {
    let kinds = ["native=", "all=", "dependency=", "crate="];
    let paths = script.linked_paths.iter().map(|path| path.as_str());
    paths.map(move |path| Path::new(kinds.iter().find_map(|kind| path.strip_prefix(kind)).unwrap_or(path)))
}

/// Returns the archives that scripts name, and the files that a `#[link]` or a linker argument may pick up.
fn static_candidates(scripts: &[BuildScript], directories: &BTreeSet<&Path>) -> BTreeSet<PathBuf> {
    let mut candidates = BTreeSet::new();
    for script in scripts {
        // A library may be written as `static:+whole-archive=name:rename`.
        for library in &script.linked_libs {
            let name = library.as_str().rsplit(['=', ':']).next().unwrap_or_default();
            let files = [format!("lib{name}.a"), name.to_owned()];
            let paths =
                directories.iter().flat_map(|directory| files.iter().map(|file| directory.join(file)));
            candidates.extend(paths.filter(|path| path.is_file()));
        }
        let is_own = |directory: &&Path| !directory.starts_with("/usr") && !directory.starts_with("/lib");
        let files = search_path(script).filter(is_own).chain([script.out_dir.as_ref()]);
        let files: Vec<PathBuf> = files
            .filter_map(|directory| fs::read_dir(directory).ok())
            .flatten()
            .flatten()
            .map(|file| file.path())
            .collect();
        let with = |extension| {
            files.iter().filter(move |path| path.extension().is_some_and(|found| found == extension))
        };
        // Objects that lie beside an archive are its members, so they are skipped.
        candidates.extend(with(if with("a").next().is_some() { "a" } else { "o" }).cloned());
    }
    candidates
}

/// Names an object, or an archive and its members, if uninstrumented code from there is linked in.
fn describe(path: &Path, linked: &HashSet<&str>) -> Option<String> {
    let (map, name) = (map(path)?, path.file_name()?.to_string_lossy());
    // This gives `None` for an object that is not linked or holds no code.
    let lacks_hooks = |bytes: &[u8]| {
        let object = Elf::parse(bytes).ok()?;
        let is_linked = object.symbols().any(|symbol| {
            symbol.is_global()
                && !symbol.is_weak()
                && is_function(&symbol)
                // A build script's trial of the compiler may have left an object with a `main` of its own.
                && symbol.name().is_ok_and(|name| name != "main" && linked.contains(name))
        });
        is_linked.then(|| !calls_a_constructor(object.symbols()))
    };
    let Ok(archive) = ArchiveFile::parse(&map[..]) else {
        return lacks_hooks(&map)?.then(|| name.into());
    };
    let members = archive.members().flatten();
    let members: Vec<_> = members
        .filter_map(|member| Some((member.name(), lacks_hooks(member.data(&map[..]).ok()?)?)))
        .collect();
    let plain: Vec<_> =
        members.iter().filter(|member| member.1).map(|member| member_name(member.0)).collect();
    match plain.len() {
        0 => None,
        count if count == members.len() => Some(name.into()),
        count if count > MOST_MEMBERS_NAMED => {
            Some(format!("{count} of {} objects in {name}", members.len()))
        }
        _ => Some(format!("{name} ({})", plain.join(", "))),
    }
}

/// Returns the name without the hash that the cc crate puts first.
fn member_name(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name);
    let is_hash = |word: &str| word.len() >= 12 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    name.split_once('-').filter(|(first, _)| is_hash(first)).map_or(&*name, |(_, rest)| rest).to_owned()
}

/// Hand-written assembly often gives its labels no type.
fn is_function<'a>(symbol: &impl ObjectSymbol<'a>) -> bool {
    !symbol.is_undefined()
        && matches!(symbol.kind(), SymbolKind::Text | SymbolKind::Label | SymbolKind::Unknown)
}

fn functions<'a>(program: &Elf<'a>) -> impl Iterator<Item = &'a str> {
    program.symbols().filter(is_function).filter_map(|symbol| symbol.name().ok())
}

fn calls_a_constructor<'a>(mut symbols: impl Iterator<Item = impl ObjectSymbol<'a>>) -> bool {
    symbols.any(|symbol| symbol.name().is_ok_and(|name| CONSTRUCTORS.contains(&name)))
}

fn needed_libraries<'a>(program: &Elf<'a>) -> Vec<&'a str> {
    let (sections, endian, data) = (program.elf_section_table(), program.endian(), program.data());
    let Ok(Some((entries, link))) = sections.dynamic(endian, data) else { return Vec::new() };
    let strings = sections.strings(endian, data, link).unwrap_or_default();
    let needed = entries.iter().filter(|entry| entry.tag32(endian) == Some(elf::DT_NEEDED));
    needed.filter_map(|entry| str::from_utf8(entry.string(endian, strings).ok()?).ok()).collect()
}
