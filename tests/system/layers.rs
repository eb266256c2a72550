//! Each folder of the crate imports only from those before it.

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};

const LAYERS: [&str; 13] = [
    "model", "throttle", "limits", "cluster", "shard", "config", "protocol", "local", "store",
    "node", "client", "api", "cli",
];
/// These layers decide, and do no input or output.
const PURE: [&str; 5] = ["model", "throttle", "limits", "cluster", "shard"];

/// The segments of a path, such as `["crate", "node", "Node"]`.
type Segments = Vec<String>;

/// Collects every path in the code of `module`, with each `use` group expanded and each `super`
/// resolved. It reads tokens, and so sees into macros but not into comments or strings.
fn collect(code: TokenStream, module: &[String], prefix: &[String], found: &mut Vec<Segments>) {
    let (mut path, mut colons, mut follows_mod) = (prefix.to_vec(), 0, false);
    let end = |path: Segments, found: &mut Vec<_>| {
        found.extend((path != prefix).then(|| resolved(&path, module)));
    };
    for token in code {
        match token {
            TokenTree::Punct(mark) if mark.as_char() == ':' => {
                colons += 1;
                continue;
            }
            // After `use`, the colons begin a path, as in `use ::tokio`.
            TokenTree::Ident(name) if colons == 2 && path != ["use"] => path.push(name.to_string()),
            TokenTree::Punct(mark) if colons == 2 && mark.as_char() == '*' => path.push("*".into()),
            TokenTree::Group(group) if colons == 2 => {
                collect(group.stream(), module, &std::mem::take(&mut path), found);
            }
            TokenTree::Group(group) => {
                let inner = [module, if follows_mod { &path } else { &[] }].concat();
                collect(group.stream(), &inner, &[], found);
            }
            TokenTree::Ident(name) => {
                follows_mod = path == ["mod"];
                // In `{a as b}`, only `a` continues the prefix.
                let start = if path != prefix { &[] } else { prefix };
                let next = [start, &[name.to_string()]].concat();
                end(std::mem::replace(&mut path, next), found);
            }
            _ => {
                follows_mod = false;
                end(std::mem::replace(&mut path, prefix.to_vec()), found);
            }
        }
        colons = 0;
    }
    end(path, found);
}

fn resolved(path: &[String], module: &[String]) -> Segments {
    let relative = path.iter().take_while(|it| *it == "self" || *it == "super").count();
    let levels_up = path[..relative].iter().filter(|it| *it == "super").count();
    match relative {
        0 => path.to_vec(),
        _ => [&module[..module.len() - levels_up], &path[relative..]].concat(),
    }
}

/// The forbidden paths in a file, whose own path is relative to `src`.
fn violations(file: &Path, source: &str) -> Vec<String> {
    let stem = Path::new("crate").join(file.with_extension(""));
    let mut module = Vec::from_iter(stem.iter().map(|it| it.display().to_string()));
    module.pop_if(|last| last == "mod");
    let layer = module[1].as_str();
    let rank = LAYERS.iter().position(|it| *it == layer);
    let allowed = &LAYERS[..=rank.unwrap_or_else(|| panic!("{layer} has no place in LAYERS"))];

    let mut paths = Vec::new();
    collect(source.parse().unwrap(), &module, &[], &mut paths);
    paths.retain(|path| match &Vec::from_iter(path.iter().map(String::as_str))[..] {
        // The crate's root re-exports the client and the commands, so its own items count too.
        ["crate", item, ..] => !allowed.contains(item),
        ["ractor", _, ..] => layer != "node",
        ["tokio" | "tokio_util" | "async_nats", _, ..] => PURE.contains(&layer),
        _ => false,
    });
    paths.iter().map(|path| path.join("::")).collect()
}

/// The Rust files below a folder, except for those of tests.
fn sources(path: PathBuf) -> Vec<PathBuf> {
    if path.file_stem().is_some_and(|name| name == "tests") {
        return Vec::new();
    }
    match path.is_dir() {
        true => fs::read_dir(path).unwrap().flat_map(|it| sources(it.unwrap().path())).collect(),
        false => Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then_some(path)),
    }
}

#[test]
fn each_folder_imports_only_from_those_before_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = sources(root.clone());
    files.retain(|file| file.parent() != Some(&root));
    for layer in LAYERS {
        assert!(files.iter().any(|it| it.starts_with(root.join(layer))), "{layer} has no files");
    }
    let faults = files.iter().flat_map(|file| {
        let found =
            violations(file.strip_prefix(&root).unwrap(), &fs::read_to_string(file).unwrap());
        found.into_iter().map(move |path| format!("{} uses {path}\n", file.display()))
    });
    let faults = String::from_iter(faults);
    assert!(faults.is_empty(), "{faults}");
}

#[test]
fn a_forbidden_path_is_found_however_it_is_written() {
    for (file, source, expected) in [
        ("limits/a.rs", "use crate::node::Node;", "crate::node::Node"),
        ("limits/a.rs", "use crate::{model::Time, node};", "crate::node"),
        ("limits/a.rs", "use crate::{model::{a, b}, api::{c::{D as E}}};", "crate::api::c::D"),
        ("limits/a.rs", "use {std::fmt, crate::{model as m, store::*}};", "crate::store::*"),
        ("limits/a.rs", "use super::super::node::Node;", "crate::node::Node"),
        ("limits/a.rs", "use super::{super::{node::Node}};", "crate::node::Node"),
        ("limits/mod.rs", "use super::node::Node;", "crate::node::Node"),
        ("limits/mod.rs", "mod a { use super::super::cli; }", "crate::cli"),
        ("limits/a.rs", "fn f(a: crate::Client) {}", "crate::Client"),
        ("limits/a.rs", "fn f() { assert!(crate::cli::f()) }", "crate::cli::f"),
        ("limits/a.rs", "use tokio::{time};", "tokio::time"),
        ("limits/a.rs", "use ::tokio::time;", "tokio::time"),
        ("api/a.rs", "use ractor::Actor;", "ractor::Actor"),
    ] {
        assert_eq!(violations(file.as_ref(), source), [expected], "{source}");
    }
}

#[test]
fn paths_to_earlier_layers_and_mentions_in_text_are_allowed() {
    let source = r#"
        use crate::{limits::Pool, model::{self as m, Time as T}};
        use super::{node, super::throttle::Line};
        /// See [`crate::node::Node`].
        pub(crate) fn f() -> &'static str { "crate::cli::main" }
        mod inner { use super::super::node; }
    "#;
    assert_eq!(violations("limits/a.rs".as_ref(), source), [""; 0]);
}
