//! Choosing dead letters.

use std::time::{SystemTime, UNIX_EPOCH};

use clap::Args;
use clap::builder::PossibleValuesParser;

use crate::client::Run;
use crate::model::{DeadReason, FunctionName, RunId, Time, parse_duration};

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Filters")]
pub struct Filter {
    /// Only letters that died for this reason
    #[arg(long, value_parser = PossibleValuesParser::new(DeadReason::ALL.map(DeadReason::as_str)))]
    pub reason: Option<String>,

    /// Only runs of this function
    #[arg(long, value_name = "NAME")]
    function: Option<FunctionName>,

    /// Only runs with this key; "" is the empty key
    #[arg(long, allow_hyphen_values = true)]
    key: Option<String>,

    /// Only letters since then: an age such as 2h, or a UTC time such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "AGE|TIME", value_parser = |text: &str| parse_since(text, SystemTime::now()))]
    pub since: Option<SystemTime>,

    /// Only this run
    #[arg(long, value_name = "ID")]
    run_id: Option<RunId>,

    /// At most this many
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The server applies the reason and the time.
    pub fn admits(&self, letter: &Run) -> bool {
        let function = letter.header("Weir-Function");
        self.function.as_ref().is_none_or(|wanted| function == Some(wanted.as_str()))
            && self.key.as_ref().is_none_or(|wanted| function.is_some() && *wanted == letter.key())
            && self.run_id.is_none_or(|wanted| letter.id().parse() == Ok(wanted))
    }
}

fn parse_since(text: &str, now: SystemTime) -> Result<SystemTime, &'static str> {
    let text = text.trim();
    let since = if let Ok(age) = parse_duration(text.trim_end_matches("ago")) {
        Some((Time::from(now) - age).into())
    } else {
        let spellings = [text.to_owned(), format!("{text}T00:00:00")];
        spellings.iter().find_map(|time| humantime::parse_rfc3339_weak(time).ok())
    };
    // JetStream counts nanoseconds in 63 bits.
    let latest = Time::from_nanos(i64::MAX as u64).into();
    let since = since.ok_or("give an age such as 2h, or a UTC time such as 2030-01-31T12:00:00Z");
    Ok(since?.clamp(UNIX_EPOCH, latest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn since_is_an_age_a_date_or_a_time() {
        let time = |text| humantime::parse_rfc3339(text).unwrap();
        let since = |text| parse_since(text, time("2030-01-31T02:00:00Z"));
        for text in [
            "2h",
            "7200",
            "2 hours ago",
            "2030-01-31",
            "2030-01-31 00:00:00",
            "2030-01-31T00:00:00.0Z",
        ] {
            assert_eq!(since(text), Ok(time("2030-01-31T00:00:00Z")), "{text}");
        }
        assert_eq!(since("9999 years"), Ok(UNIX_EPOCH));
        for text in ["", "yesterday", "31/01/2030", "2030-01-31T00:00:00+02:00"] {
            assert!(since(text).is_err(), "{text}");
        }
    }
}
