//! Holds the source to its layout: layers use only those above them, and no files import each other in a circle.
//!
//! A file may use what its own folder's `mod.rs` defines. Tests may use anything.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, ItemMod, ItemUse, UseTree};

/// A module or an item, from the crate's root.
type ItemPath = Vec<String>;

/// What one file names of its own crate.
#[derive(Default)]
struct Module {
    path: ItemPath,
    /// Its `mod` lines, in order.
    children: Vec<String>,
    /// Each name that a `use` brings in, and where from.
    imports: BTreeMap<String, ItemPath>,
    references: Vec<ItemPath>,
}

impl Module {
    fn absolute(&self, path: &[String]) -> Option<ItemPath> {
        let levels_up = path.iter().take_while(|segment| *segment == "super").count();
        match path.first()?.as_str() {
            "crate" => Some(path[1..].to_vec()),
            "self" => Some([&self.path, &path[1..]].concat()),
            "super" => Some([&self.path[..self.path.len() - levels_up], &path[levels_up..]].concat()),
            first if self.children.iter().any(|child| child == first) => Some([&self.path, path].concat()),
            _ => None,
        }
    }

    fn import(&mut self, prefix: &[String], tree: &UseTree) {
        let extended = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        let (name, path) = match tree {
            UseTree::Path(step) => return self.import(&extended(&step.ident), &step.tree),
            UseTree::Group(group) => return group.items.iter().for_each(|tree| self.import(prefix, tree)),
            UseTree::Name(leaf) => (leaf.ident.to_string(), extended(&leaf.ident)),
            UseTree::Rename(leaf) => (leaf.rename.to_string(), extended(&leaf.ident)),
            UseTree::Glob(_) => ("*".to_owned(), prefix.to_vec()),
        };
        if let Some(path) = self.absolute(&path) {
            self.references.push(path.clone());
            self.imports.insert(name, path);
        }
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let condition = |attribute: &Attribute| attribute.meta.require_list().map(|list| list.tokens.to_string());
    attributes.iter().any(|it| it.path().is_ident("cfg") && condition(it).is_ok_and(|it| it.contains("test")))
}

fn is_in_its_usual_file(module: &ItemMod) -> bool {
    module.content.is_none() && !module.attrs.iter().any(|attribute| attribute.path().is_ident("path"))
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Mod(ItemMod { attrs, .. })
            | syn::Item::Use(ItemUse { attrs, .. })
            | syn::Item::Impl(syn::ItemImpl { attrs, .. })
                if is_for_tests(attrs) => {}
            syn::Item::Mod(module) if is_in_its_usual_file(module) => {
                self.children.push(module.ident.to_string())
            }
            syn::Item::Mod(_) => {}
            syn::Item::Use(item) => self.import(&[], &item.tree),
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments: ItemPath = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        if let Some(path) = self.absolute(&segments).filter(|_| segments.len() > 1) {
            self.references.push(path);
        }
        visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<ItemPath, Module>);

impl Crate {
    fn read(root: &str) -> Self {
        let (root, mut modules) = (Path::new(root), Self(BTreeMap::new()));
        modules.add(root, root.parent().unwrap(), Vec::new());
        modules
    }

    fn add(&mut self, file: &Path, folder: &Path, path: ItemPath) {
        let mut module = Module { path: path.clone(), ..Module::default() };
        module.visit_file(&syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap());
        for child in &module.children {
            let folder = folder.join(child);
            let file =
                [folder.with_extension("rs"), folder.join("mod.rs")].into_iter().find(|it| it.exists());
            self.add(&file.unwrap(), &folder, [path.clone(), vec![child.clone()]].concat());
        }
        self.0.insert(path, module);
    }

    /// The file that defines an item, through any re-exports.
    fn defining<'a>(&'a self, item: &[String]) -> &'a [String] {
        let module = (0..=item.len()).rev().find_map(|length| self.0.get(&item[..length])).unwrap();
        match &item[module.path.len()..] {
            [name, rest @ ..] if let Some(source) = module.imports.get(name).filter(|_| name != "self") => {
                self.defining(&[source, rest].concat())
            }
            _ => &module.path,
        }
    }

    /// Each file or folder, and the others in the same folder that it uses.
    fn uses_among_siblings(&self) -> BTreeMap<&[String], BTreeSet<&[String]>> {
        let mut uses = BTreeMap::<_, BTreeSet<_>>::new();
        for (user, module) in &self.0 {
            for used in module.references.iter().map(|item| self.defining(item)) {
                if let Some(fork) = user.iter().zip(used).position(|(left, right)| left != right) {
                    uses.entry(&user[..=fork]).or_default().insert(&used[..=fork]);
                }
            }
        }
        uses
    }

    /// The shortest circle through each module that is in one.
    fn circles(&self) -> Vec<String> {
        let uses = self.uses_among_siblings();
        let circle_through = |start: &[String]| {
            let (mut routes, mut seen) = (std::collections::VecDeque::from([vec![start]]), BTreeSet::new());
            while let Some(route) = routes.pop_front() {
                for &next in uses.get(route[route.len() - 1]).into_iter().flatten() {
                    let route = [&route[..], &[next]].concat();
                    if next == start {
                        return Some(route.iter().map(|it| it.join("/")).collect::<Vec<_>>().join(" -> "));
                    }
                    if seen.insert(next) {
                        routes.push_back(route);
                    }
                }
            }
            None
        };
        uses.keys().filter_map(|start| circle_through(start)).collect()
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let roots = ["src/lib.rs", "client/src/lib.rs", "loadtest/src/main.rs"];
    let circles: Vec<_> = roots.iter().flat_map(|root| Crate::read(root).circles()).collect();
    assert!(circles.is_empty(), "\n{}", circles.join("\n"));
}

#[test]
fn each_layer_uses_only_those_that_lib_rs_lists_before_it() {
    let server = Crate::read("src/lib.rs");
    let layers = &server.0[&Vec::new()].children;
    let rank = |layer: &[String]| layers.iter().position(|it| *it == layer[0]);
    let uses = server.uses_among_siblings();
    assert!(uses.len() > 100, "the imports were not found");
    for (user, used) in uses.iter().filter(|(user, _)| user.len() == 1) {
        for used in used {
            assert!(rank(used) < rank(user), "{} uses {}", user[0], used[0]);
        }
    }
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let files =
        [("lib.rs", "mod a; mod b; use a::A;"), ("a.rs", "use super::b::B;"), ("b.rs", "use crate::A;")];
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let circles = Crate::read(folder.path().join("lib.rs").to_str().unwrap()).circles();
    assert_eq!(circles, ["a -> b -> a", "b -> a -> b"]);
}
