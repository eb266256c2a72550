//! Finding `nats-server`.

use std::path::PathBuf;
use std::process::Command;
use std::{env, io};

use anyhow::{Context, Result, anyhow, ensure};

use super::debian;

pub const OLDEST_SUPPORTED: [u32; 3] = [2, 9, 10];
/// On older servers, a compare-and-set could have several winners and a crash could lose a stream.
pub const OLDEST_FOR_REPLICAS: [u32; 3] = [2, 10, 23];

const HOW_TO_INSTALL: &str = if cfg!(target_os = "macos") {
    "brew install nats-server"
} else if cfg!(windows) {
    // Chocolatey's package has stayed at version 2.0.0.
    "scoop install nats-server"
} else {
    "go install github.com/nats-io/nats-server/v2@latest"
};

/// A `nats-server` that runs here and is new enough for weir.
#[derive(Clone, Debug)]
pub struct ServerProgram {
    pub path: PathBuf,
    pub version: [u32; 3],
}

impl ServerProgram {
    /// Tries `WEIR_NATS_SERVER`, then `PATH`, then the cache, which apt fills where there is one.
    pub fn find() -> Result<Self> {
        if let Some(path) = env::var_os("WEIR_NATS_SERVER").filter(|path| !path.is_empty()) {
            return Self::at(path.into()).context("WEIR_NATS_SERVER names no usable server");
        }
        // Debian installs it in /usr/sbin, which only root has on the path.
        let installed = ["nats-server", "/usr/sbin/nats-server"].map(PathBuf::from);
        Self::first_of(&installed, || debian::unpacked(None))
    }

    /// Returns the first usable server, or else the fetched one. The error says what was wrong with
    /// each server that exists.
    fn first_of(installed: &[PathBuf], fetch: impl FnOnce() -> Result<PathBuf>) -> Result<Self> {
        let mut reasons = String::new();
        for path in installed {
            match Self::at(path.clone()) {
                Ok(program) => return Ok(program),
                Err(error) if is_missing(&error) => {}
                Err(error) => reasons += &format!("{error:#}.\n"),
            }
        }
        fetch().and_then(Self::at).map_err(|error| {
            anyhow!(
                "found no nats-server {} or newer on PATH, and {error:#}\n{reasons}\
                 Install one with `{HOW_TO_INSTALL}`, or name it in WEIR_NATS_SERVER.",
                dotted(OLDEST_SUPPORTED)
            )
        })
    }

    /// The server that `find` gives if it replicates streams safely, and otherwise Debian 13's.
    pub fn find_replicating() -> Result<Self> {
        match Self::find() {
            Ok(program) if program.can_replicate() => Ok(program),
            found => debian::unpacked(Some("trixie")).and_then(Self::at).with_context(|| {
                let oldest = dotted(OLDEST_FOR_REPLICAS);
                let found = found.map_or_else(
                    |error| format!("{error:#}"),
                    |it| format!("{} is version {}", it.path.display(), dotted(it.version)),
                );
                format!(
                    "{found}\nReplicas need nats-server {oldest} or newer; name one in \
                     WEIR_NATS_SERVER"
                )
            }),
        }
    }

    pub fn can_replicate(&self) -> bool {
        self.version >= OLDEST_FOR_REPLICAS
    }

    pub fn at(path: PathBuf) -> Result<Self> {
        let shown = path.display();
        let answer = Command::new(&path).arg("--version").output();
        let answer = answer.with_context(|| format!("cannot run {shown}"))?;
        let version = parse_version(&String::from_utf8_lossy(&answer.stdout))
            .with_context(|| format!("{shown} is not a nats-server"))?;
        ensure!(
            version >= OLDEST_SUPPORTED,
            "{shown} is version {}, and weir needs {} or newer",
            dotted(version),
            dotted(OLDEST_SUPPORTED)
        );
        Ok(Self { path, version })
    }
}

fn is_missing(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::NotFound)
}

/// Reads `nats-server: v2.11.0-RC.1`.
fn parse_version(answer: &str) -> Option<[u32; 3]> {
    let mut numbers = answer.trim().strip_prefix("nats-server: v")?.split(['.', '-', '+']);
    let mut next = || numbers.next()?.parse().ok();
    Some([next()?, next()?, next()?])
}

pub fn dotted([major, minor, patch]: [u32; 3]) -> String {
    format!("{major}.{minor}.{patch}")
}

#[cfg(all(test, unix))]
mod tests {
    use std::path::Path;

    use anyhow::bail;

    use super::*;

    /// A shell writes the script. If this process did, a child that another test is starting could
    /// hold the file open, and Linux refuses to run a file that is open for writing.
    fn server_that_says(folder: &Path, version: &str) -> PathBuf {
        let path = folder.join(format!("server-{}", fastrand::u64(..)));
        let write = r#"printf '#!/bin/sh\necho "%s"\n' "$1" >"$0" && chmod +x "$0""#;
        let status = Command::new("sh").args(["-c", write]).arg(&path).arg(version).status();
        assert!(status.unwrap().success());
        path
    }

    #[test]
    fn a_server_that_is_too_old_is_reported_with_its_version() {
        let folder = tempfile::tempdir().unwrap();
        let old = server_that_says(folder.path(), "nats-server: v2.0.0");
        let installed = [folder.path().join("absent"), old.clone()];
        let refusal = ServerProgram::first_of(&installed, || bail!("there is no apt")).unwrap_err();
        let expected = format!(
            "found no nats-server 2.9.10 or newer on PATH, and there is no apt\n\
             {} is version 2.0.0, and weir needs 2.9.10 or newer.\n\
             Install one with `{HOW_TO_INSTALL}`, or name it in WEIR_NATS_SERVER.",
            old.display()
        );
        assert_eq!(refusal.to_string(), expected);
    }

    #[test]
    fn a_server_that_is_too_old_does_not_hide_a_newer_one() {
        let folder = tempfile::tempdir().unwrap();
        let [old, new] = ["nats-server: v2.9.9", "nats-server: v2.11.0-RC.1"]
            .map(|answer| server_that_says(folder.path(), answer));
        let installed = ServerProgram::first_of(&[old.clone(), new.clone()], || bail!("no apt"));
        assert_eq!(installed.unwrap().version, [2, 11, 0]);
        assert_eq!(ServerProgram::first_of(&[old], || Ok(new.clone())).unwrap().path, new);
    }
}
