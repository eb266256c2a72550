//! Running the `weir` program.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::thread::JoinHandle;

use anyhow::{Context, ensure};
use rustix::process::Signal;

use super::terminal::Terminal;
use super::{Folder, eventually};
use crate::local::ChildProcess;

const PROGRAM: &str = env!("CARGO_BIN_EXE_weir");

/// A command line in the making. It runs in the test's folder, and none of the developer's own
/// `NATS_*` and `WEIR_*` settings reach it. It finds the contexts of the `nats` command in the
/// folder's `config/nats`.
pub struct Weir {
    command: Command,
    /// The start of the names of its input and output files.
    files: PathBuf,
    recorder: Option<JoinHandle<()>>,
}

impl Weir {
    pub fn new(folder: &Folder, arguments: &[&str]) -> Self {
        Self::program(folder, PROGRAM, arguments[0].trim_start_matches('-')).args(arguments)
    }

    /// A line for `sh`, in which `weir` is the program under test.
    pub fn in_shell(folder: &Folder, line: &str) -> Self {
        let script = format!("weir() {{ \"$0\" \"$@\"; }}\n{line}");
        Self::program(folder, "sh", "shell").args(&["-ec", &script, PROGRAM])
    }

    /// Another program, such as Prometheus, with the same care for its output and its end.
    pub fn program(folder: &Folder, program: &str, name: &str) -> Self {
        let files = folder.fresh_path(name);
        let mut command = Command::new(program);
        command.current_dir(folder.root()).stdin(Stdio::null());
        command.stdout(File::create(files.with_extension("out")).unwrap());
        command.stderr(File::create(files.with_extension("log")).unwrap());
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy();
            if text.starts_with("NATS_") || text.starts_with("WEIR_") && text != "WEIR_NATS_SERVER"
            {
                command.env_remove(name);
            }
        }
        command.env("XDG_CONFIG_HOME", folder.path("config"));
        Self { command, files, recorder: None }
    }

    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        let file = self.files.with_extension("in");
        fs::write(&file, input).unwrap();
        self.command.stdin(File::open(file).unwrap());
        self
    }

    /// All that the terminal shows comes as standard output.
    pub fn at_terminal(mut self, typed: &str) -> Self {
        let screen = File::create(self.files.with_extension("out")).unwrap();
        let Terminal { device, recorder } = Terminal::open(typed, screen).unwrap();
        let copy = || device.try_clone().unwrap();
        self.command.stdin(copy()).stdout(copy()).stderr(copy());
        Self { recorder: Some(recorder), ..self }
    }

    pub fn spawn(self) -> Process {
        let Self { mut command, files, recorder } = self;
        Process { process: ChildProcess::spawn(&mut command).unwrap(), files, recorder }
    }

    pub async fn run(self) -> Finished {
        self.spawn().finish().await
    }
}

/// A running `weir`. Dropping it kills it with SIGKILL.
pub struct Process {
    process: ChildProcess,
    files: PathBuf,
    recorder: Option<JoinHandle<()>>,
}

impl Process {
    pub fn stdout(&self) -> String {
        self.read("out")
    }

    pub fn stderr(&self) -> String {
        self.read("log")
    }

    fn read(&self, extension: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.files.with_extension(extension)).unwrap()).into()
    }

    /// Waits until the text appears on either output.
    pub async fn prints(&mut self, text: &str) {
        eventually(text, async || {
            let status = self.status();
            let printed = self.stdout() + &self.stderr();
            assert!(status.is_none() || printed.contains(text), "weir ended with:\n{printed}");
            ensure!(printed.contains(text), "so far:\n{printed}");
            Ok(())
        })
        .await;
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(self.status(), None, "weir ended with:\n{}", self.stderr());
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.process.child.try_wait().unwrap()
    }

    pub fn freeze(&self) {
        self.process.freeze();
    }

    pub fn thaw(&self) {
        self.process.signal(Signal::CONT).unwrap();
    }

    /// Sends SIGKILL to the process, but not to the rest of its group as dropping it does.
    pub fn kill_alone(&self) {
        self.process.signal(Signal::KILL).unwrap();
    }

    pub fn ask_to_stop(&self) {
        self.process.signal(Signal::TERM).unwrap();
    }

    /// Sends SIGTERM and waits for the end.
    pub async fn terminate(self) -> Finished {
        self.ask_to_stop();
        self.finish().await
    }

    pub async fn finish(mut self) -> Finished {
        let status = eventually("weir to end", async || self.status().context("it runs")).await;
        self.recorder.take().into_iter().for_each(|recorder| recorder.join().unwrap());
        Finished { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }
}

pub struct Finished {
    code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Asserts success, and returns standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts the exit code, and returns standard error.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self.stderr
    }
}
