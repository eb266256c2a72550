//! Child processes that never outlive their parent.

use std::io;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

#[cfg(unix)]
use rustix::process::{Pid, Signal, kill_process};

const EXIT_POLL: Duration = Duration::from_millis(50);

/// A child that is killed when this is dropped and, on Unix, when this process dies in any way.
///
/// The child has its own process group, so Ctrl-C reaches only the parent, which can then stop its
/// children in the right order.
pub struct ChildProcess {
    pub child: Child,
    /// A shell that kills the group once its standard input closes.
    watchdog: Option<Child>,
}

impl ChildProcess {
    #[cfg(unix)]
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        use std::os::unix::process::CommandExt;
        use std::process::Stdio;

        // An orphaned group with a stopped member gets SIGHUP, which the watchdog must survive.
        let mut watchdog = Command::new("/bin/sh")
            .args(["-c", "trap '' HUP; read -r _; kill -s KILL 0"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        match command.process_group(watchdog.id().cast_signed()).spawn() {
            Ok(child) => Ok(Self { child, watchdog: Some(watchdog) }),
            Err(error) => watchdog.wait().and(Err(error)),
        }
    }

    #[cfg(not(unix))]
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        Ok(Self { child: command.spawn()?, watchdog: None })
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    pub async fn exit(&mut self) -> io::Result<ExitStatus> {
        loop {
            match self.child.try_wait()? {
                Some(status) => return Ok(status),
                None => tokio::time::sleep(EXIT_POLL).await,
            }
        }
    }

    /// Asks the child to end, as Ctrl-C would. `None` means that it was still running after
    /// `grace`.
    pub async fn interrupt(&mut self, grace: Duration) -> Option<ExitStatus> {
        // Once a child has been waited for, its id may belong to another process.
        if self.child.try_wait().ok()?.is_none() {
            #[cfg(unix)]
            self.signal(Signal::INT).ok()?;
            #[cfg(not(unix))]
            self.child.kill().ok()?;
        }
        tokio::time::timeout(grace, self.exit()).await.ok()?.ok()
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if let Some(watchdog) = &mut self.watchdog {
            // Waiting closes its standard input first.
            let _ = watchdog.wait();
        }
    }
}
