//! Debian's packages, unpacked into the user's cache. Nothing is installed, so no root is needed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fmt};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// The path of the server from that suite, or from the system's own sources.
pub fn unpacked(suite: Option<&str>) -> Result<PathBuf> {
    unpacked_file("nats-server", "nats-server", suite)
}

/// The path of one program or library of a package.
pub fn unpacked_file(package: &str, name: &str, suite: Option<&str>) -> Result<PathBuf> {
    let folder = cache_folder()?.join(suite.unwrap_or("system"));
    let program = folder.join(name);
    if program.exists() {
        return Ok(program);
    }
    run(Command::new("apt-get").arg("--version")).context("there is no apt to fetch one with")?;
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;

    // Whoever gets the lock first downloads; the others then find the program in place.
    let lock = File::create(folder.join("lock"))?;
    lock.lock()?;
    if !program.exists() {
        let _ = writeln!(io::stderr(), "Unpacking the {package} package into {}", folder.display());
        let download = Download { scratch: TempDir::new_in(&folder)?, package: package.into() };
        fs::create_dir_all(download.path("lists/partial"))?;
        let unpacked = download.fetch(name, suite).context("cannot fetch its package")?;
        fs::rename(unpacked, &program)?;
    }
    Ok(program)
}

fn cache_folder() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let cache = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(cache.context("there is no cache folder; set XDG_CACHE_HOME")?.join("weir"))
}

/// A scratch folder in which apt works without touching the system's state.
struct Download {
    scratch: TempDir,
    package: String,
}

impl Download {
    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn fetch(&self, name: &str, suite: Option<&str>) -> Result<PathBuf> {
        match suite {
            // The system's lists save a download, unless they are empty or out of date.
            None => self.download().or_else(|_| self.download_with_fresh_lists(""))?,
            Some(suite) => self.download_with_fresh_lists(&self.only_source(suite)?)?,
        }
        let package = fs::read_dir(self.scratch.path())?
            .filter_map(|entry| Some(entry.ok()?.path()))
            .find(|path| path.extension().is_some_and(|extension| extension == "deb"))
            .context("apt-get downloaded nothing")?;
        let files =
            run(Command::new("dpkg-deb").arg("--vextract").arg(package).arg(self.path("root")))?;
        // Start scripts and settings in /etc may have the same name.
        let is_it =
            |file: &&str| file.starts_with("./usr/") && file.rsplit('/').next() == Some(name);
        let file =
            files.lines().find(is_it).with_context(|| format!("the package holds no {name}"))?;
        Ok(self.path("root").join(file))
    }

    fn download(&self) -> Result<()> {
        run(self.apt_get().args(["download", &self.package])).map(drop)
    }

    fn download_with_fresh_lists(&self, more_settings: &str) -> Result<()> {
        let settings = [
            setting("Dir::State::lists", self.path("lists").display()),
            setting("Dir::Cache", self.scratch.path().display()),
            setting("Acquire::Languages", "none"),
            "#clear APT::Update;\n".into(), // The system's hooks expect root, and its own lists.
            more_settings.into(),
        ];
        fs::write(self.path("apt.conf"), settings.concat())?;
        // One unreachable source fails the update, though another may well have the package.
        let update = run(self.apt_get().arg("update"));
        self.download().or_else(|error| update.and(Err(error)))
    }

    /// Settings that replace the system's sources with one suite of the same archive.
    fn only_source(&self, suite: &str) -> Result<String> {
        let list = self.path("sources.list");
        fs::write(&list, format!("deb [signed-by={KEYRING}] {} {suite} main\n", archive()?))?;
        // Apt would insist on an installed package's version if that is higher than the suite's.
        let nothing_installed = self.path("status");
        fs::write(&nothing_installed, "")?;
        Ok(setting("Dir::Etc::sourcelist", list.display())
            + &setting("Dir::State::status", nothing_installed.display())
            + &setting("Dir::Etc::sourceparts", "-")
            + &setting("APT::Default-Release", ""))
    }

    fn apt_get(&self) -> Command {
        let mut command = Command::new("apt-get");
        command.current_dir(self.scratch.path()).arg("-qq");
        if self.path("apt.conf").exists() {
            command.arg("--config-file").arg(self.path("apt.conf"));
        }
        command
    }
}

fn setting(name: &str, value: impl fmt::Display) -> String {
    format!("{name} \"{value}\";\n")
}

/// The address of the mirror from which this system gets its own release of Debian.
fn archive() -> Result<String> {
    let system = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let field = |name| system.lines().find_map(|line| line.strip_prefix(name));
    ensure!(field("ID=") == Some("debian"), "only Debian can fetch from another of its suites");
    let releases = [field("VERSION_CODENAME=").unwrap_or("sid"), "stable", "testing", "unstable"];

    let format = "$(RELEASE) $(COMPONENT) $(REPO_URI)";
    let mut apt_get = Command::new("apt-get");
    let sources = run(apt_get.args(["indextargets", "--no-release-info", "--format", format]))?;
    let of_release = |release| {
        let start = format!("{release} main ");
        let addresses = sources.lines().filter_map(|line| line.strip_prefix(&start));
        // A vendor's source may be named after the release too.
        addresses.min_by_key(|address| !address.trim_end_matches('/').ends_with("/debian"))
    };
    let address = releases.into_iter().find_map(of_release);
    address.map(String::from).context("apt has no source for Debian itself")
}

/// Returns what the command printed.
fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {}", complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
