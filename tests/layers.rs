//! Checks the structure of `src/`: modules import only from the layers below them, and no type but
//! `Volume` has its methods spread over many files.
//!
//! The source is read as text, in the layout that rustfmt gives it. Unit tests are left out, since
//! they may build whatever they need around the code that they test.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// The top-level modules, highest first. Each may import only those that come after it.
const LAYERS: [&str; 21] = [
    "cli",
    "fuse",
    "admin",
    "volume",
    "maintenance",
    "meta",
    "store",
    "journal",
    "pack",
    "cluster",
    "node",
    "lsm",
    "crypto",
    "memory",
    "format",
    "error",
    "text",
    "runtime",
    "code",
    "gf",
    "config",
];

/// The crate's roots, and the modules that only test it. These may import anything.
const EXEMPT: [&str; 5] = ["lib", "main", "simulator", "fuzzing", "large_volume"];

/// The most files in which one type may have methods.
const MAX_FILES_PER_TYPE: usize = 5;

struct Source {
    /// The path from `src/`.
    path: PathBuf,
    /// The module's path from the crate's root, such as `["pack", "read"]`.
    module: Vec<String>,
    /// The text, without comments and unit tests.
    code: String,
}

fn sources() -> Vec<Source> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut sources, mut waiting) = (Vec::new(), vec![src.clone()]);
    while let Some(file) = waiting.pop() {
        if file.is_dir() {
            waiting.extend(file.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if file.extension().is_some_and(|it| it == "rs") {
            let path = file.strip_prefix(&src).unwrap().to_owned();
            let parts = path.to_str().unwrap().trim_end_matches(".rs").split('/');
            let module = Vec::from_iter(parts.filter(|part| *part != "mod").map(String::from));
            if !EXEMPT.contains(&&*module[0]) && !module.iter().any(|it| it.ends_with("tests")) {
                let code = product_code(&fs::read_to_string(&file).unwrap());
                sources.push(Source { path, module, code });
            }
        }
    }
    assert!(sources.len() > LAYERS.len(), "the source was not found");
    sources
}

/// Drops the comment lines, and the inline modules that are marked `#[cfg(test)]`.
fn product_code(text: &str) -> String {
    let (mut lines, mut kept) = (text.lines(), Vec::new());
    while let Some(line) = lines.next() {
        if kept.last() == Some(&"#[cfg(test)]") && line.contains("mod ") && line.ends_with('{') {
            lines.find(|line| *line == "}");
            kept.pop();
        } else if !line.trim_start().starts_with("//") {
            kept.push(line);
        }
    }
    kept.join("\n")
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
}

/// The first word of a path, or of each path in a group such as `{a::{B, C}, d}`.
fn first_words(paths: &str) -> Vec<&str> {
    if !paths.starts_with('{') {
        return vec![first_word(paths)];
    }
    let (mut words, mut depth) = (Vec::new(), 0);
    for (at, character) in paths.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        match (depth, character) {
            (0, _) => break,
            (1, '{' | ',') => words.push(first_word(&paths[at + 1..])),
            _ => {}
        }
    }
    words
}

/// The names that `code` takes from the crate's root, in a module that is `depth` levels below it.
fn names_from_root(code: &str, depth: usize) -> Vec<&str> {
    let roots = ["crate::".to_owned(), "super::".repeat(depth)];
    let starts = roots.iter().flat_map(|root| code.match_indices(root.as_str()));
    starts.flat_map(|(at, root)| first_words(&code[at + root.len()..])).collect()
}

/// The type that an `impl` line is for, such as `Pack` in `impl<T: Copy> From<T> for Pack<T> {`.
fn implemented_type(line: &str) -> Option<String> {
    let header = line.strip_prefix("impl").filter(|rest| rest.starts_with([' ', '<']))?;
    let (mut without_generics, mut depth) = (String::new(), 0);
    for character in header.replace("->", "").chars() {
        match character {
            '<' => depth += 1,
            '>' => depth -= 1,
            _ if depth == 0 => without_generics.push(character),
            _ => {}
        }
    }
    let path = without_generics.rsplit(" for ").next()?;
    Some(first_word(path.rsplit("::").next()?).to_owned())
}

#[test]
fn imports_point_only_down_the_layers() {
    let lib = include_str!("../src/lib.rs");
    let exports = Vec::from_iter(lib.split("\npub use ").skip(1).map(|rest| {
        let (module, names) = rest.split_once("::").unwrap();
        (module, first_words(names))
    }));
    let layer = |module: &str| LAYERS.iter().position(|it| *it == module);
    let mut upward = BTreeSet::new();
    for Source { path, module, code } in sources() {
        let own = layer(&module[0]).unwrap_or_else(|| panic!("{} is not in LAYERS", module[0]));
        for name in names_from_root(&code, module.len()) {
            // A name that lib.rs exports stands for the module that it comes from.
            let export = exports.iter().find(|(_, names)| names.contains(&name));
            let imported = export.map_or(name, |(module, _)| module);
            if layer(imported).is_some_and(|it| it < own) || EXEMPT.contains(&imported) {
                upward.insert(format!("src/{} imports {imported}", path.display()));
            }
        }
    }
    assert!(upward.is_empty(), "these imports point up the layers: {upward:#?}");
}

#[test]
fn no_type_but_volume_has_methods_in_many_files() {
    let mut files = BTreeMap::<String, BTreeSet<PathBuf>>::new();
    for Source { path, code, .. } in sources() {
        // Several files may each have a private type of the same name, such as `State`.
        let declarations = code.lines().filter_map(|line| {
            line.strip_prefix("struct ").or(line.strip_prefix("enum ")).map(first_word)
        });
        let private = Vec::from_iter(declarations);
        for name in code.lines().filter_map(implemented_type) {
            if !private.contains(&&*name) {
                files.entry(name).or_default().insert(path.clone());
            }
        }
    }
    assert!(files.remove("Volume").is_some(), "no methods of Volume were found");
    files.retain(|_, files| files.len() > MAX_FILES_PER_TYPE);
    assert!(files.is_empty(), "split these types by their state: {files:#?}");
}

#[test]
fn every_form_of_import_and_impl_is_recognised() {
    let code = product_code(
        "// crate::comment\nuse crate::{a::{B, C}, d};\nuse super::super::e::F;\nuse super::g;\n\
         #[cfg(test)]\nmod tests {\n    use crate::h;\n}\nconst I: u8 = crate::j::K;",
    );
    assert_eq!(names_from_root(&code, 2), ["a", "d", "j", "e"]);
    for line in ["impl Pack {", "impl a::Pack<'_> {", "impl<T: Fn() -> u8> b::C<T> for Pack<T> {"] {
        assert_eq!(implemented_type(line).as_deref(), Some("Pack"));
    }
}
