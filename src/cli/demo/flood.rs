//! One key of the demo: what it is sent, and whether its runs kept the rules.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::model::Time;

/// The most by which a timer and a commit may bunch runs together.
const SLACK: Duration = Duration::from_millis(25);

pub struct Function {
    pub name: &'static str,
    pub per_second: u32,
    pub burst: u32,
}

impl Function {
    pub fn toml(&self) -> String {
        let Self { name, per_second, burst } = self;
        format!(
            "[functions.{name}]\non = \"{name}.requested\"\nthrottle = {{ limit = {per_second}, \
             period = \"1s\", burst = {burst}, key = \"event.data.user\" }}\n"
        )
    }
}

pub struct Flood {
    pub function: &'static Function,
    pub user: &'static str,
    /// All events are sent at once, `after` the demo's start.
    pub events: u64,
    pub after: Duration,
}

/// The admission of a flood's `n`th event, counting from 1.
#[derive(Clone, Copy)]
pub struct Start {
    pub n: u64,
    pub at: Time,
}

impl Flood {
    pub fn label(&self) -> String {
        format!("{}[{}]", self.function.name, self.user)
    }

    pub fn judge(&self, starts: &[Start]) -> Result<()> {
        let interval = Duration::from_secs(1) / self.function.per_second;
        let mut repaid_at = Time::ZERO;
        for (due, Start { n, at }) in (1..).zip(starts.iter().copied()) {
            ensure!(n == due, "run {n} started where run {due} was due");
            let early = repaid_at.since(at + interval * (self.function.burst - 1));
            ensure!(early <= SLACK, "run {n} started {early:?} before its turn");
            repaid_at = repaid_at.max(at) + interval;
        }
        let started = starts.len() as u64;
        ensure!(started == self.events, "{started} of {} runs started", self.events);
        Ok(())
    }

    /// Runs a second once the burst is spent.
    pub fn measured_rate(&self, starts: &[Start]) -> Option<f64> {
        let paced = starts.get(self.function.burst as usize..).filter(|paced| paced.len() > 1)?;
        let span = paced.last()?.at.since(paced.first()?.at);
        Some((paced.len() - 1) as f64 / span.as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(starts: &[(u64, u64)]) -> Result<(), String> {
        let function = &Function { name: "f", per_second: 2, burst: 2 };
        let flood = Flood { function, user: "u", events: 3, after: Duration::ZERO };
        let start = |&(n, ms)| Start { n, at: Time::ZERO + Duration::from_millis(ms) };
        flood.judge(&Vec::from_iter(starts.iter().map(start))).map_err(|error| error.to_string())
    }

    #[test]
    fn disorder_haste_and_loss_are_each_noticed() {
        assert_eq!(judge(&[(1, 0), (2, 0), (3, 500)]), Ok(()));
        assert!(judge(&[(1, 0), (3, 0), (2, 500)]).unwrap_err().contains("run 2 was due"));
        assert!(judge(&[(1, 0), (2, 0), (3, 400)]).unwrap_err().contains("100ms before its turn"));
        assert!(judge(&[(1, 0), (2, 0)]).unwrap_err().contains("2 of 3"));
    }
}
