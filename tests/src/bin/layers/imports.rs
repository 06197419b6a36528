//! Follows each path, through re-exports, to the module that defines what it names.

use std::fmt;
use std::path::Path;

use crate::source::{Crate, Segments};

/// This limit ends the search if `use` items name each other in a circle.
const MOST_RE_EXPORTS: usize = 8;

pub struct Import<'a> {
    pub from: &'a Segments,
    pub to: Segments,
    file: &'a Path,
    written: &'a Segments,
}

impl fmt::Display for Import<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} names {}", self.file.display(), self.written.join("::"))
    }
}

pub fn of(source: &Crate) -> Vec<Import<'_>> {
    let mut imports = Vec::new();
    for (from, module) in &source.0 {
        // A lone word may be a variable that is spelled like a module.
        let named = module.named.iter().filter(|path| match &path[..] {
            [word] => word == "super" || word.starts_with(char::is_uppercase),
            _ => true,
        });
        let named = named.map(|path| (path, false));
        for (written, is_re_export) in named.chain(module.re_exported.iter().map(|path| (path, true))) {
            let Some(to) = resolve(source, from, written, 0) else { continue };
            // A module that re-exports its children's items does not depend on them.
            if to != *from && !(is_re_export && to.starts_with(from)) {
                imports.push(Import { from, to, file: &module.file, written });
            }
        }
    }
    imports.sort_by_key(|import| (import.from, std::cmp::Reverse(import.written.len())));
    imports
}

/// `None` for what is local, or of another crate.
fn resolve(source: &Crate, scope: &[String], path: &[String], depth: usize) -> Option<Segments> {
    let (first, rest) = path.split_first().filter(|_| depth < MOST_RE_EXPORTS)?;
    let (module, child) = (&source.0[scope], [scope, &path[..1]].concat());
    let inside = match first.as_str() {
        "crate" => Vec::new(),
        "self" => scope.to_vec(),
        "super" => scope.split_last()?.1.to_vec(),
        _ if source.0.contains_key(&child) => child,
        _ if module.defined.contains(first) => return Some(scope.to_vec()),
        _ => {
            let follow = |start: &[String], rest| resolve(source, scope, &[start, rest].concat(), depth + 1);
            if let Some(alias) = module.aliases.get(first) {
                return follow(alias, rest);
            }
            let mut globs = module.globs.iter().filter(|glob| glob.first() != Some(first));
            return globs.find_map(|glob| resolve(source, &follow(glob, &[])?, path, depth + 1));
        }
    };
    // What cannot be found there was defined by a macro.
    resolve(source, &inside, rest, depth).or(Some(inside))
}
