//! What processes cost, where the system has Linux's `/proc`.

use std::fs;
use std::time::Duration;

/// The unit of `/proc/<pid>/stat`, whatever the kernel's own tick is.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub cpu: Duration,
    pub resident_bytes: u64,
}

impl Usage {
    /// The sum over these processes, if there are any and all can be read.
    pub fn of(processes: impl IntoIterator<Item = u32>) -> Option<Self> {
        let each = processes.into_iter().map(Self::read).collect::<Option<Vec<_>>>()?;
        each.into_iter().reduce(|sum, more| Self {
            cpu: sum.cpu + more.cpu,
            resident_bytes: sum.resident_bytes + more.resident_bytes,
        })
    }

    fn read(process: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
        // The program's name comes before these fields, and may itself hold spaces.
        let user_and_system = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
        let ticks = user_and_system.map(|field| field.parse::<u32>().ok()).sum::<Option<u32>>()?;

        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        let kibibytes: u64 = resident.split_whitespace().next()?.parse().ok()?;
        Some(Self { cpu: TICK * ticks, resident_bytes: kibibytes * 1024 })
    }
}
