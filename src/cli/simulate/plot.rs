//! Bar charts in a terminal.

use super::report::Step;
use crate::cli::output::brief;

const HEIGHT: u64 = 5;
/// The characters of a cell, from empty to full.
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const COLUMNS_PER_TICK: usize = 10;

pub fn draw(steps: &[Step]) -> String {
    let Some(first) = steps.first() else { return String::new() };
    let width = brief(first.to.0);
    let charts = [
        chart(&format!("Arrivals in each {width}"), steps, |step| step.arrived),
        chart(&format!("Starts in each {width}"), steps, |step| step.started),
        chart("Backlog", steps, |step| step.backlog),
    ];
    charts.join("\n")
}

fn chart(title: &str, steps: &[Step], value: fn(&Step) -> u64) -> String {
    let top = steps.iter().map(value).max().unwrap_or(0).max(1);
    let mut text = format!("{title}\n");
    for row in (0..HEIGHT).rev() {
        let cell = |step| {
            let eighths = (value(step) * HEIGHT * 8).div_ceil(top);
            EIGHTHS[eighths.saturating_sub(row * 8).min(8) as usize]
        };
        let label = if row == HEIGHT - 1 { top.to_string() } else { String::new() };
        text += format!("{label:>8} │{}", String::from_iter(steps.iter().map(cell))).trim_end();
        text.push('\n');
    }
    let ticks = steps.iter().step_by(COLUMNS_PER_TICK);
    let ticks =
        String::from_iter(ticks.map(|it| format!("{:COLUMNS_PER_TICK$}", brief(it.from.0))));
    format!("{text}{:>8} └{}\n{:10}{}\n", 0, "─".repeat(steps.len()), "", ticks.trim_end())
}
