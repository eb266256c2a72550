//! What a workload reports.

use std::fmt;
use std::time::Duration;

use indicatif::HumanCount;
use serde::{Serialize, Serializer};

/// The figures in the order in which they are shown. In JSON they are an object, keyed by name.
#[derive(Default)]
pub struct Figures(Vec<Figure>);

#[derive(Serialize)]
pub struct Figure {
    #[serde(skip)]
    name: String,
    value: f64,
    unit: &'static str,
    #[serde(flatten)]
    target: Option<Target>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
enum Target {
    AtLeast { at_least: f64, met: bool },
    AtMost { at_most: f64, met: bool },
}

impl Figures {
    pub fn add(&mut self, name: impl Into<String>, value: f64, unit: &'static str) -> &mut Figure {
        self.0.push_mut(Figure { name: name.into(), value, unit, target: None })
    }

    pub fn count(&mut self, name: &str, count: u64) -> &mut Figure {
        self.add(name, count as f64, "")
    }

    pub fn percent(&mut self, name: impl Into<String>, share: f64) -> &mut Figure {
        self.add(name, share * 100.0, "%")
    }

    pub fn millis(&mut self, name: impl Into<String>, time: Duration) -> &mut Figure {
        self.add(name, time.as_secs_f64() * 1e3, "ms")
    }

    pub fn seconds(&mut self, name: &str, time: Duration) -> &mut Figure {
        self.add(name, time.as_secs_f64(), "s")
    }

    pub fn megabytes(&mut self, name: &str, bytes: u64) -> &mut Figure {
        self.add(name, bytes as f64 / 1e6, "MB")
    }
}

impl Figure {
    pub fn at_least(&mut self, least: f64) {
        self.target = Some(Target::AtLeast { at_least: least, met: self.value >= least });
    }

    pub fn at_most(&mut self, most: f64) {
        self.target = Some(Target::AtMost { at_most: most, met: self.value <= most });
    }
}

impl Serialize for Figures {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let identifier = |name: &str| name.to_lowercase().replace(',', "").replace(' ', "_");
        serializer.collect_map(self.0.iter().map(|figure| (identifier(&figure.name), figure)))
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.0.iter().map(|figure| figure.name.len()).fold(36, usize::max);
        for Figure { name, value, unit, target } in &self.0 {
            let mut line = format!("  {name:<width$}{:>11} {unit:<4}", rounded(*value));
            if let Some(target) = *target {
                let (side, bound, met) = match target {
                    Target::AtLeast { at_least, met } => ("at least", at_least, met),
                    Target::AtMost { at_most, met } => ("at most", at_most, met),
                };
                let verdict = if met { "met" } else { "MISSED" };
                line += &format!("{verdict:<7}{side} {}", rounded(bound));
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

fn rounded(value: f64) -> String {
    match value {
        1000.0.. => HumanCount(value.round() as u64).to_string(),
        _ => ((value * 100.0).round() / 100.0).to_string(),
    }
}

/// The value that this share of the others does not exceed. There must be at least one.
pub fn quantile<T: Copy + Ord>(values: &[T], share: f64) -> T {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    sorted[((values.len() as f64 * share).ceil() as usize).saturating_sub(1)]
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_target_is_judged_alike_in_text_and_json() {
        let mut figures = Figures::default();
        figures.add("weir", 23_456.7, "/s");
        figures.percent("CPU, idle", 0.025).at_most(2.0);
        let text = figures.to_string();
        let words = Vec::from_iter(text.split_whitespace()).join(" ");
        assert_eq!(words, "weir 23,457 /s CPU, idle 2.5 % MISSED at most 2");
        let idle = json!({ "value": 2.5, "unit": "%", "at_most": 2.0, "met": false });
        assert_eq!(json!(figures)["cpu_idle"], idle);
    }

    #[test]
    fn quantiles_are_by_nearest_rank() {
        let values = Vec::from_iter((1..=200).rev());
        assert_eq!([0.0, 0.5, 0.99, 1.0].map(|share| quantile(&values, share)), [1, 100, 198, 200]);
        assert_eq!(quantile(&[3, 1, 2], 0.5), 2);
    }
}
