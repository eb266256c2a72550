//! The demo's chart: a column for each key and a row for each half second.

use std::time::Duration;

use anyhow::Result;

use super::flood::{Flood, Start};
use crate::cli::output::say;
use crate::model::Time;

const ROW: Duration = Duration::from_millis(500);

/// Rows begin this long before a run is due, so that jitter does not move it into the row above.
const LEAD: Duration = Duration::from_millis(50);

const COLUMN_WIDTH: usize = 17;

pub struct Timeline {
    origin: Option<Time>,
    row: u32,
    /// For each flood, the runs of the row that is not yet printed.
    cells: Vec<Vec<u64>>,
}

impl Timeline {
    pub fn begin(floods: &[Flood]) -> Result<Self> {
        print_row("time", floods.iter().map(Flood::label))?;
        Ok(Self { origin: None, row: 0, cells: vec![Vec::new(); floods.len()] })
    }

    pub fn add(&mut self, flood: usize, start: Start) -> Result<()> {
        let origin = *self.origin.get_or_insert(start.at - LEAD);
        while start.at >= origin + ROW * (self.row + 1) {
            self.end_row()?;
        }
        self.cells[flood].push(start.n);
        Ok(())
    }

    pub fn end_row(&mut self) -> Result<()> {
        let time = format!("{:.1}s", (ROW * self.row).as_secs_f64());
        self.row += 1;
        print_row(&time, self.cells.iter_mut().map(|runs| cell(&std::mem::take(runs))))
    }
}

fn cell(runs: &[u64]) -> String {
    let marks = "#".repeat(runs.len());
    match runs {
        [] => ".".into(),
        [only] => format!("{marks} {only}"),
        [first, .., last] => format!("{marks} {first}-{last}"),
    }
}

fn print_row(time: &str, cells: impl Iterator<Item = String>) -> Result<()> {
    let cells: String = cells.map(|cell| format!("{cell:COLUMN_WIDTH$}")).collect();
    say!("{time:>5}  {}", cells.trim_end())
}
