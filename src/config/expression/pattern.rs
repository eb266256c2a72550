//! The regular expressions of `matches`, compiled with the file and priced by their size.

use regex::{Regex, RegexBuilder};
use regex_syntax::hir::{Hir, HirKind};

use super::budget::Budget;
use super::{Failure, re2};

/// A fifth of the `regex` crate's default, since a file may have a hundred patterns.
const MAX_COMPILED_BYTES: usize = 2 << 20;
/// How many times one step tries a byte of the text at a position of the pattern.
const TRIES_PER_STEP: usize = 64;

#[derive(Debug)]
pub struct Pattern {
    regex: Regex,
    positions: usize,
}

impl Pattern {
    pub fn compile(source: &str) -> Result<Self, String> {
        let source = &re2::translate(source);
        let syntax = regex_syntax::parse(source).map_err(|error| {
            // The lines before the last draw the pattern, which our own report already quotes.
            let report = error.to_string();
            report.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        })?;
        let regex = RegexBuilder::new(source).size_limit(MAX_COMPILED_BYTES).build();
        Ok(Self { regex: regex.map_err(|error| error.to_string())?, positions: positions(&syntax) })
    }

    /// Charges for the worst case, since the engine does not report the work that it did.
    pub fn is_match(&self, text: &str, budget: &mut Budget) -> Result<bool, Failure> {
        budget.spend((text.len() + 1).saturating_mul(self.positions) / TRIES_PER_STEP)?;
        Ok(self.regex.is_match(text))
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.regex.as_str() == other.regex.as_str()
    }
}

/// The length of the pattern with its counted repetitions written out.
fn positions(syntax: &Hir) -> usize {
    let inner = syntax.kind().subs().iter().map(positions).fold(0, usize::saturating_add);
    match syntax.kind() {
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Repetition(times) => {
            inner.saturating_mul(times.max.unwrap_or(times.min).max(1) as usize)
        }
        _ => inner.max(1),
    }
}
