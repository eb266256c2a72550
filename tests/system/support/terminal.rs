//! A pseudo-terminal, for commands that ask a person first.

use std::fs::File;
use std::io::{self, Write};
use std::thread::{self, JoinHandle};

use rustix::fs::{Mode, OFlags, open};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

pub struct Terminal {
    /// The side that a program reads and writes.
    pub device: File,
    /// This thread ends once every copy of `device` is closed and all output is in the file.
    pub recorder: JoinHandle<()>,
}

impl Terminal {
    /// Enters `typed`, and records in `screen` all that the terminal shows.
    pub fn open(typed: &str, mut screen: File) -> io::Result<Self> {
        let controller = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY)?;
        grantpt(&controller)?;
        unlockpt(&controller)?;
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let device = open(ptsname(&controller, [])?, flags, Mode::empty())?.into();
        let mut controller = File::from(controller);
        controller.write_all(typed.as_bytes())?;
        // Linux reports the closing of the device as an error, and macOS as the end of the file.
        let recorder = thread::spawn(move || drop(io::copy(&mut controller, &mut screen)));
        Ok(Self { device, recorder })
    }
}
