//! Reads TOML values as counts, durations, sizes and expressions, knowing where each one stands.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::Problem;
use super::expression::{Dialect, Expression, Needs};
use super::settings::spell_duration;
use crate::model::{Key, parse_duration};

const MIN_SIZE: ByteSize = ByteSize::mib(4);

pub struct Table<'a> {
    file_text: &'a str,
    /// Like `functions.f.throttle`; empty for the top of the file.
    path: String,
    offset: usize,
    entries: &'a DeTable<'a>,
}

pub struct Field<'a> {
    pub name: &'a str,
    file_text: &'a str,
    path: String,
    name_offset: usize,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Table<'a> {
    pub fn root(file_text: &'a str, entries: &'a DeTable<'a>) -> Self {
        Self { file_text, path: String::new(), offset: 0, entries }
    }

    /// In the order of the file, so that the first mistake is the one reported.
    pub fn fields(&self) -> Vec<Field<'a>> {
        let dot = if self.path.is_empty() { "" } else { "." };
        let mut fields = Vec::from_iter(self.entries.iter().map(|(name, value)| Field {
            name: name.get_ref(),
            file_text: self.file_text,
            path: format!("{}{dot}{}", self.path, name.get_ref()),
            name_offset: name.span().start,
            value,
        }));
        fields.sort_by_key(|field| field.name_offset);
        fields
    }

    pub fn missing(&self, name: &str, example: &str) -> Problem {
        Problem::new(self.offset, format!("`{}` has no `{name}`", self.path))
            .hint(format!("add one, like {name} = {example}"))
    }
}

impl<'a> Field<'a> {
    /// A problem with the field's name, or with its being there at all.
    pub fn refuse_name(&self, cause: impl Into<String>) -> Problem {
        Problem::new(self.name_offset, cause)
    }

    pub fn unknown(&self, known: &[&str]) -> Problem {
        self.refuse_name(format!("unknown field `{}`", self.path)).suggest(self.name, known)
    }

    /// `complaint` continues a sentence that begins with the field's path.
    pub fn refuse(&self, complaint: impl AsRef<str>) -> Problem {
        Problem::new(self.value.span().start, format!("`{}` {}", self.path, complaint.as_ref()))
    }

    fn expected(&self, what: &str, example: &str) -> Problem {
        self.refuse(format!("must be {what}")).hint(format!("write {} = {example}", self.name))
    }

    pub fn table(&self) -> Result<Table<'a>, Problem> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| {
            self.refuse("must be a table")
                .hint(format!("put its fields under the line [{}]", self.path))
        })?;
        let path = self.path.clone();
        Ok(Table { file_text: self.file_text, path, offset: self.name_offset, entries })
    }

    /// The items of a list. Any other value stands for a list of itself.
    pub fn items(&self) -> Vec<Self> {
        let item = |value| Self { value, path: self.path.clone(), ..*self };
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(item).collect(),
            _ => vec![item(self.value)],
        }
    }

    pub fn text(&self, example: &str) -> Result<&'a str, Problem> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes", example))
    }

    /// Quoted or not, since templates tend to quote every value.
    pub fn scalar(&self) -> Option<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Some(text.trim().to_owned()),
            DeValue::Integer(n) => {
                Some(i128::from_str_radix(n.as_str(), n.radix()).ok()?.to_string())
            }
            DeValue::Float(n) => Some(n.as_str().parse::<f64>().ok()?.to_string()),
            DeValue::Boolean(truth) => Some(truth.to_string()),
            _ => None,
        }
    }

    /// A whole number from 1 to `max`.
    pub fn count<N: TryFrom<u64> + Into<u64> + Copy>(&self, max: N) -> Result<N, Problem> {
        let max = max.into();
        self.scalar()
            .and_then(|text| text.parse::<u64>().ok())
            .filter(|count| (1..=max).contains(count))
            .and_then(|count| N::try_from(count).ok())
            .ok_or_else(|| self.expected(&format!("a whole number from 1 to {max}"), "10"))
    }

    pub fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration, Problem> {
        let duration =
            self.scalar().and_then(|text| parse_duration(&text).ok()).ok_or_else(|| {
                self.expected("a duration", r#""90s", "1h30m" or a number of seconds"#)
            })?;
        if range.contains(&duration) {
            return Ok(duration);
        }
        let [min, max, given] = [*range.start(), *range.end(), duration].map(spell_duration);
        let nearest = spell_duration(duration.clamp(*range.start(), *range.end()));
        Err(self
            .refuse(format!("must be from {min} to {max}, but is {given}"))
            .hint(format!("the nearest allowed is {} = \"{nearest}\"", self.name)))
    }

    pub fn size(&self) -> Result<u64, Problem> {
        self.scalar()
            .and_then(|text| text.parse::<ByteSize>().ok())
            // JetStream holds sizes as signed numbers.
            .filter(|size| *size >= MIN_SIZE && i64::try_from(size.as_u64()).is_ok())
            .map(|size| size.as_u64())
            .ok_or_else(|| {
                self.expected(
                    "a size of at least 4 MiB",
                    r#""512MB", "10 GiB" or a number of bytes"#,
                )
            })
    }

    pub fn flag(&self) -> Result<bool, Problem> {
        self.scalar()
            .and_then(|text| text.to_lowercase().parse().ok())
            .ok_or_else(|| self.expected("true or false", "true"))
    }

    /// One of some words, in any letter case, and with `_` or a space for `-`.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Problem> {
        let words = Vec::from_iter(choices.iter().map(|&(word, _)| word));
        let text = self.text(&format!("{:?}", words[0]))?;
        let word = text.trim().to_lowercase().replace(['_', ' '], "-");
        let chosen = choices.iter().find(|(choice, _)| *choice == word).map(|&(_, value)| value);
        chosen.ok_or_else(|| self.refuse(format!("cannot be {text:?}")).suggest(&word, &words))
    }

    /// As in an event, `42`, `42.0` and `"42"` are one key.
    pub fn key(&self) -> Result<Key, Problem> {
        let text = self.value.get_ref().as_str().map(String::from).or_else(|| self.scalar());
        text.filter(|text| text.len() <= Key::MAX_BYTES)
            .map(|text| text.as_str().into())
            .ok_or_else(|| {
                self.expected("text of at most 1 KiB, or a list of such", r#"["internal"]"#)
            })
    }

    pub fn is_blank(&self) -> bool {
        self.scalar().is_some_and(|text| text.is_empty())
    }

    pub fn expression(&self, dialect: Dialect, needs: &mut Needs) -> Result<Expression, Problem> {
        let source = self
            .scalar()
            .ok_or_else(|| self.expected("an expression in quotes", r#""event.data.field""#))?;
        if source.is_empty() {
            return Err(self
                .refuse("is empty")
                .hint("write an expression, or leave the field out"));
        }
        Expression::compile(&source, dialect, needs).map_err(|problem| {
            // TOML escapes shift the offsets; the caret then stays on the opening quote.
            let span = self.value.span();
            let within = self.file_text[span.clone()].find(&source);
            Problem {
                offset: span.start + within.map_or(0, |start| start + problem.offset),
                cause: format!("`{}`: {}", self.path, problem.cause),
                hint: problem.hint,
            }
        })
    }
}
