//! Each folder of the crate imports only from those before it.

use std::fs;
use std::path::Path;

const LAYERS: [&str; 12] = [
    "model", "throttle", "limits", "cluster", "config", "protocol", "store", "local", "node",
    "client", "api", "cli",
];
/// These decide, and do no input or output.
const PURE: [&str; 4] = ["model", "throttle", "limits", "cluster"];

fn check(path: &Path, layer: usize) {
    if path.file_stem().is_some_and(|name| name == "tests") {
        return;
    }
    if path.is_dir() {
        return fs::read_dir(path).unwrap().for_each(|entry| check(&entry.unwrap().path(), layer));
    }
    if path.extension().is_none_or(|extension| extension != "rs") {
        return;
    }
    let (source, name) = (fs::read_to_string(path).unwrap(), LAYERS[layer]);
    let mut forbidden =
        Vec::from_iter(LAYERS[layer + 1..].iter().map(|it| format!("crate::{it}::")));
    forbidden.extend((name != "node").then(|| "ractor::".into()));
    forbidden.extend(PURE.contains(&name).then(|| "tokio::".into()));
    for import in forbidden {
        assert!(!source.contains(&import), "{} uses {import}", path.display());
    }
}

#[test]
fn each_folder_imports_only_from_those_before_it() {
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            let layer = LAYERS.iter().position(|layer| path.ends_with(layer));
            check(&path, layer.unwrap_or_else(|| panic!("{} has no layer", path.display())));
        }
    }
}
