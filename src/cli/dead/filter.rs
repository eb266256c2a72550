//! Choosing dead letters.

use std::time::SystemTime;

use clap::Args;
use clap::builder::PossibleValuesParser;

use crate::client::Run;
use crate::model::{DeadReason, FunctionName, RunId, parse_since};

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

    /// Only letters since then: an age such as 2h, or a time such as 2030-01-31T12:00:00+01:00
    #[arg(long, value_name = "AGE|TIME", value_parser = |text: &str| parse_since(text, SystemTime::now().into()).map(SystemTime::from))]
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
