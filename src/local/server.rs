//! A private `nats-server` with JetStream, on loopback.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use scopeguard::ScopeGuard;
use serde::Deserialize;

use super::{ChildProcess, ServerProgram};

/// The timeout is generous, because the server reads back all of its data before it listens.
const START_TIMEOUT: Duration = Duration::from_secs(60);
const START_POLL: Duration = Duration::from_millis(10);
const LOG_LINES_QUOTED: usize = 5;

/// The server runs until this is dropped.
pub struct Server {
    pub url: String,
    pub monitor_url: Option<String>,
    pub process: ChildProcess,
    log: PathBuf,
    /// The lock is the last field, so that it is held until the process has ended.
    _lock: FolderLock,
}

/// Two servers in one folder would corrupt it.
type FolderLock = ScopeGuard<File, fn(File)>;

fn lock_folder(folder: &Path) -> Result<FolderLock> {
    let file = File::create(folder.join("lock"))?;
    file.try_lock().ok().context("another server is using it")?;
    // Closing is not enough: a child that another thread is starting has a copy of the file.
    Ok(scopeguard::guard(file, |file| drop(file.unlock())))
}

impl Server {
    /// Starts a server that keeps its data and its log in `folder`. Port 0 is any free port.
    pub async fn start(
        program: &ServerProgram,
        folder: &Path,
        port: u16,
        adjust: impl FnOnce(&mut Command),
    ) -> Result<Self> {
        let unusable = || format!("cannot keep data in {}", folder.display());
        fs::create_dir_all(folder).with_context(unusable)?;
        let lock = lock_folder(folder).with_context(unusable)?;
        let log = folder.join("nats-server.log");
        let output = File::options().create(true).append(true).open(&log)?;
        let announcements = tempfile::tempdir_in(folder)?;

        let mut command = Command::new(&program.path);
        command
            .args(["--jetstream", "--addr", "127.0.0.1", "--port"])
            .arg(if port == 0 { "-1".into() } else { port.to_string() })
            .arg("--store_dir")
            .arg(folder)
            .arg("--ports_file_dir")
            .arg(announcements.path())
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        adjust(&mut command);
        let mut process = ChildProcess::spawn(&mut command).context("cannot start nats-server")?;

        let deadline = Instant::now() + START_TIMEOUT;
        while Instant::now() < deadline {
            if let Some(mut ports) = read_ports_file(announcements.path())
                && let Some(url) = ports.nats.pop()
            {
                let monitor_url = ports.monitoring.pop();
                return Ok(Self { url, monitor_url, process, log, _lock: lock });
            }
            if let Some(status) = process.child.try_wait()? {
                return Err(exit_error(status, &log));
            }
            tokio::time::sleep(START_POLL).await;
        }
        bail!("nats-server did not start within {START_TIMEOUT:?}; see {}", log.display())
    }

    /// Returns only if the server stops by itself, and says why it did.
    pub async fn failure(&mut self) -> anyhow::Error {
        match self.process.exit().await {
            Ok(status) => exit_error(status, &self.log),
            Err(error) => error.into(),
        }
    }
}

/// The server writes its addresses to a file once it listens on them.
#[derive(Deserialize)]
struct PortsFile {
    nats: Vec<String>,
    #[serde(default)]
    monitoring: Vec<String>,
}

fn read_ports_file(folder: &Path) -> Option<PortsFile> {
    let file = fs::read_dir(folder).ok()?.next()?.ok()?.path();
    serde_json::from_slice(&fs::read(file).ok()?).ok()
}

fn exit_error(status: ExitStatus, log: &Path) -> anyhow::Error {
    let log = fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<_> = log.lines().collect();
    let last = lines[lines.len().saturating_sub(LOG_LINES_QUOTED)..].join("\n");
    anyhow!("nats-server stopped ({status}). Its log ends:\n{last}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_free_at_once_though_a_copy_of_its_lock_is_still_open() {
        let folder = tempfile::tempdir().unwrap();
        let lock = lock_folder(folder.path()).unwrap();
        let _copy = lock.try_clone().unwrap();
        assert!(lock_folder(folder.path()).is_err());
        drop(lock);
        assert!(lock_folder(folder.path()).is_ok());
    }
}
