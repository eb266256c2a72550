//! Finding `nats-server`.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use super::debian;

pub const OLDEST_SUPPORTED: [u32; 3] = [2, 9, 10];
/// On older servers, a compare-and-set could have several winners and a crash could lose a stream.
pub const OLDEST_FOR_REPLICAS: [u32; 3] = [2, 10, 23];

const HOW_TO_INSTALL: &str = if cfg!(target_os = "macos") {
    "brew install nats-server"
} else if cfg!(windows) {
    "choco install nats-server"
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
        ["nats-server", "/usr/sbin/nats-server"]
            .into_iter()
            .find_map(|path| Self::at(path.into()).ok())
            .map_or_else(|| debian::unpacked(None).and_then(Self::at), Ok)
            .map_err(|error| {
                anyhow!(
                    "found no nats-server {} or newer on PATH, and {error:#}\n\
                     Install one with `{HOW_TO_INSTALL}`, or name it in WEIR_NATS_SERVER.",
                    dotted(OLDEST_SUPPORTED)
                )
            })
    }

    /// The server that `find` gives if it replicates streams safely, and otherwise Debian 13's.
    pub fn find_replicating() -> Result<Self> {
        match Self::find() {
            Ok(program) if program.can_replicate() => Ok(program),
            _ => debian::unpacked(Some("trixie")).and_then(Self::at).with_context(|| {
                let oldest = dotted(OLDEST_FOR_REPLICAS);
                format!("replicas need nats-server {oldest} or newer; name one in WEIR_NATS_SERVER")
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

/// Reads `nats-server: v2.11.0-RC.1`.
fn parse_version(answer: &str) -> Option<[u32; 3]> {
    let mut numbers = answer.trim().strip_prefix("nats-server: v")?.split(['.', '-', '+']);
    let mut next = || numbers.next()?.parse().ok();
    Some([next()?, next()?, next()?])
}

pub fn dotted([major, minor, patch]: [u32; 3]) -> String {
    format!("{major}.{minor}.{patch}")
}
