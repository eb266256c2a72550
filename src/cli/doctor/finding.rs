//! The outcome of one check.

use std::fmt::{self, Display};

use serde::Serialize;

#[derive(Serialize)]
pub struct Finding {
    check: &'static str,
    pub health: Health,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Ok,
    /// The check could not be made.
    Unknown,
    Warning,
    Problem,
}

/// A check by its name, before its outcome is known.
#[derive(Clone, Copy)]
pub struct Check(pub &'static str);

impl Check {
    pub fn ok(self, detail: impl Display) -> Finding {
        Finding { check: self.0, health: Health::Ok, detail: detail.to_string(), fix: None }
    }

    pub fn unknown(self, why: impl Display) -> Finding {
        Finding { health: Health::Unknown, ..self.ok(why) }
    }

    pub fn warning(self, detail: impl Display, fix: impl Display) -> Finding {
        Finding { health: Health::Warning, ..self.problem(detail, fix) }
    }

    pub fn problem(self, detail: impl Display, fix: impl Display) -> Finding {
        Finding { health: Health::Problem, fix: Some(fix.to_string()), ..self.ok(detail) }
    }
}

impl Finding {
    pub fn is(&self, check: &str) -> bool {
        self.check == check
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let health = match self.health {
            Health::Ok => "ok",
            Health::Unknown => "unknown",
            Health::Warning => "warning",
            Health::Problem => "PROBLEM",
        };
        write!(f, "{health:9}{:13}{}", self.check, self.detail)?;
        self.fix.iter().try_for_each(|fix| write!(f, "\n{:22}{fix}", ""))
    }
}
