//! What is wrong with a file, where, and how to put it right.

use std::fmt;

/// How much of a long line is quoted on each side of the caret.
const CONTEXT_CHARS: usize = 80;
const MAX_CAUSE_BYTES: usize = 400;

/// A fault at a byte offset of some text.
#[derive(Debug)]
pub(super) struct Problem {
    pub offset: usize,
    pub cause: String,
    pub hint: Option<String>,
}

impl Problem {
    pub fn new(offset: usize, cause: impl Into<String>) -> Self {
        Self { offset, cause: cause.into(), hint: None }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Suggests the choice that `word` may be a misspelling of, or else lists them all.
    pub fn suggest(self, word: &str, choices: &[&str]) -> Self {
        match closest(word, choices.iter().copied()) {
            Some(choice) => self.hint(format!("did you mean `{choice}`?")),
            None => self.hint(format!("the choices are `{}`", choices.join("`, `"))),
        }
    }
}

/// The choice most like `word`, if any is like it.
pub(super) fn closest<'a>(word: &str, choices: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = one_line(word, 64).to_lowercase();
    choices
        .map(|choice| (strsim::damerau_levenshtein(&word, &choice.to_lowercase()), choice))
        .filter(|(distance, choice)| *distance <= choice.len().div_ceil(3))
        .min()
        .map(|(_, choice)| choice)
}

/// What a word processor or a web page does to text that is copied from it.
pub(super) fn pasting_hint(text: &str) -> Option<&'static str> {
    if text.contains(['“', '”', '‘', '’']) {
        Some("use straight quotes, not curly ones")
    } else if text.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        Some("there is a special space here, as in much pasted text: type a plain one")
    } else {
        text.contains("```").then_some("remove the lines of backticks")
    }
}

/// Makes text from outside fit for a message or a header.
pub(super) fn one_line(text: &str, max_bytes: usize) -> String {
    let kept = &text[..text.floor_char_boundary(max_bytes)];
    let ellipsis = if kept.len() < text.len() { "..." } else { "" };
    kept.replace(char::is_control, " ") + ellipsis
}

/// Why a configuration was refused. It displays as a report of several lines.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    file: String,
    place: Option<Place>,
    cause: String,
    hint: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Place {
    line: usize,
    column: usize,
    quote: String,
    caret: usize,
}

impl ConfigError {
    pub(super) fn of_file(file: &str, cause: impl Into<String>, hint: &str) -> Self {
        Self { file: file.into(), place: None, cause: cause.into(), hint: Some(hint.into()) }
    }

    pub(super) fn in_text(file: &str, text: &str, problem: Problem) -> Self {
        Self {
            file: file.into(),
            place: Some(Place::find(text, problem.offset)),
            cause: one_line(&problem.cause, MAX_CAUSE_BYTES),
            hint: problem.hint.map(|hint| one_line(&hint, MAX_CAUSE_BYTES)),
        }
    }
}

impl Place {
    fn find(text: &str, offset: usize) -> Self {
        let (before, after) = text.split_at(text.floor_char_boundary(offset));
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let column = before[start..].chars().count();
        let caret = column.min(CONTEXT_CHARS);
        let left = before[start..].chars().skip(column - caret);
        let right = after.lines().next().unwrap_or_default().chars().take(CONTEXT_CHARS);
        let quote = left.chain(right).map(|c| if c.is_control() { ' ' } else { c }).collect();
        Self { line: before.matches('\n').count() + 1, column: column + 1, quote, caret }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, place, cause, hint } = self;
        match place {
            None => write!(f, "{file}: {cause}")?,
            Some(Place { line, column, quote, caret }) => {
                writeln!(f, "{file}:{line}:{column}: {cause}")?;
                writeln!(f, "{line:>6} | {quote}")?;
                write!(f, "       | {:caret$}^", "")?;
            }
        }
        hint.iter().try_for_each(|hint| write!(f, "\n  hint: {hint}"))
    }
}
