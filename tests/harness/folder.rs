//! A test's files.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

/// A temporary folder that is kept, and named, if the test fails.
pub struct Folder {
    directory: TempDir,
    names_given: AtomicUsize,
}

impl Folder {
    pub fn new() -> Self {
        let directory = TempDir::with_prefix("weir-test-").expect("a temporary folder");
        Self { directory, names_given: AtomicUsize::new(0) }
    }

    pub fn root(&self) -> &Path {
        self.directory.path()
    }

    /// The absolute path of a file, as text for a command line.
    pub fn path(&self, name: &str) -> String {
        self.root().join(name).display().to_string()
    }

    /// A path that no earlier call gave.
    pub fn fresh_path(&self, stem: &str) -> PathBuf {
        self.root().join(format!("{stem}-{}", self.names_given.fetch_add(1, Ordering::Relaxed)))
    }

    /// Writes a file and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        // A program that watches the file must never find it empty.
        let draft = self.fresh_path("draft");
        fs::write(&draft, contents).unwrap();
        fs::rename(draft, &path).unwrap();
        path
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.directory.disable_cleanup(true);
            eprintln!("logs and data are kept in {}", self.root().display());
        }
    }
}
