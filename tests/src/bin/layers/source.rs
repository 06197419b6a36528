//! What each module of a crate defines and names, leaving out its tests.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree, Visibility};

/// A path's segments.
pub type Segments = Vec<String>;

/// Modules by their path from the crate's root.
pub struct Crate(pub BTreeMap<Segments, Module>);

/// A file, with its inline modules.
#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    pub defined: BTreeSet<String>,
    pub aliases: BTreeMap<String, Segments>,
    pub globs: Vec<Segments>,
    pub named: BTreeSet<Segments>,
    pub re_exported: BTreeSet<Segments>,
    /// The modules that it declares, and whether each is only for tests.
    declared: BTreeMap<String, bool>,
    inline_depth: usize,
}

impl Crate {
    pub fn read(root: &Path) -> Result<Self> {
        let mut source = Self(BTreeMap::new());
        source.add(Vec::new(), root, root.parent().context("a root is in a directory")?)?;
        Ok(source)
    }

    /// Children are found by their files, because a macro may declare them.
    fn add(&mut self, path: Segments, file: &Path, directory: &Path) -> Result<()> {
        let mut module = Module { file: file.into(), ..Module::default() };
        if file.is_file() {
            let syntax = syn::parse_file(&fs_err::read_to_string(file)?);
            module.visit_file(&syntax.with_context(|| format!("cannot parse {}", file.display()))?);
        }
        let mut children: BTreeSet<String> = module.declared.keys().cloned().collect();
        for entry in directory.read_dir().into_iter().flatten() {
            let child = entry?.path();
            if child.is_dir() || child.extension() == Some("rs".as_ref()) {
                children.extend(child.file_stem().map(|name| name.to_string_lossy().into_owned()));
            }
        }
        children.retain(|name| !["lib", "main", "mod", "bin"].contains(&name.as_str()));
        for name in children.into_iter().filter(|name| module.declared.get(name) != Some(&true)) {
            let (folder, beside) = (directory.join(&name), directory.join(format!("{name}.rs")));
            let file = if beside.is_file() { beside } else { folder.join("mod.rs") };
            self.add([&path[..], &[name]].concat(), &file, &folder)?;
        }
        self.0.insert(path, module);
        Ok(())
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Module {
    /// An inline module's `super` is still this file.
    fn seen_from_file(&self, mut path: Segments) -> Segments {
        let inner = path.iter().take(self.inline_depth).take_while(|segment| *segment == "super").count();
        path.drain(..inner);
        path
    }

    fn name(&mut self, path: Segments) {
        self.named.insert(self.seen_from_file(path));
    }

    fn import(&mut self, prefix: &[String], tree: &UseTree, is_public: bool) {
        let extended = |name: &syn::Ident| {
            prefix.iter().cloned().chain((name != "self" || prefix.is_empty()).then(|| name.to_string()))
        };
        let (path, alias): (Segments, _) = match tree {
            UseTree::Path(step) => {
                return self.import(&Vec::from_iter(extended(&step.ident)), &step.tree, is_public);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(prefix, tree, is_public));
            }
            UseTree::Name(leaf) => (extended(&leaf.ident).collect(), extended(&leaf.ident).last()),
            UseTree::Rename(leaf) => (extended(&leaf.ident).collect(), Some(leaf.rename.to_string())),
            UseTree::Glob(_) => (prefix.to_vec(), None),
        };
        let path = self.seen_from_file(path);
        match alias {
            Some(alias) => _ = self.aliases.entry(alias).or_insert_with(|| path.clone()),
            None => self.globs.push(path.clone()),
        }
        if is_public { &mut self.re_exported } else { &mut self.named }.insert(path);
    }

    /// A macro's input has no syntax, so whatever looks like a path counts as one.
    fn scan(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                token => {
                    if std::mem::take(&mut colons) != 2 {
                        self.name(std::mem::take(&mut path));
                    }
                    match token {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.scan(group.stream()),
                        _ => {}
                    }
                }
            }
        }
        self.name(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Union(item) => (&item.attrs, Some(&item.ident)),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Impl(item) => (&item.attrs, None),
            Item::Use(item) => (&item.attrs, None),
            Item::Mod(item) if item.content.is_some() => (&item.attrs, Some(&item.ident)),
            Item::Mod(item) => {
                self.declared.insert(item.ident.to_string(), is_for_tests(&item.attrs));
                return;
            }
            _ => return visit::visit_item(self, item),
        };
        if !is_for_tests(attributes) {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        self.inline_depth += 1;
        visit::visit_item_mod(self, item);
        self.inline_depth -= 1;
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(&[], &item.tree, !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.name(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.scan(call.tokens.clone());
        visit::visit_macro(self, call);
    }

    /// `pub(super)` uses nothing of the parent.
    fn visit_visibility(&mut self, _: &Visibility) {}
}
