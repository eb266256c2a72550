//! From a file on disk to TOML.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::ConfigError;
use super::declare::Field;
use super::error::{Problem, pasting_hint};

/// The text is stored in one NATS message, of 1 MiB by default, along with other data.
const MAX_BYTES: usize = 256 * 1024;
/// A line end of one byte takes four as CRLF in UTF-16, and the byte order mark takes two.
const MAX_FILE_BYTES: usize = 4 * MAX_BYTES + 2;
const ENCODING_HINT: &str = "save the file as UTF-8";

/// Parses TOML, and hands the whole of it to `read`. `file` only labels errors.
pub fn parse<T>(
    text: &str,
    file: &str,
    read: impl FnOnce(&Field) -> Result<T, Problem>,
) -> Result<T, ConfigError> {
    if text.len() > MAX_BYTES {
        return Err(too_large(file));
    }
    let text = text.trim_start_matches('\u{feff}');
    DeTable::parse(text)
        .map_err(|error| syntax_problem(text, &error))
        .map(|table| Spanned::new(table.span(), DeValue::Table(table.into_inner())))
        .and_then(|document| read(&Field::root(text, &document)))
        .map_err(|problem| ConfigError::in_text(file, text, problem))
}

/// Reads UTF-8, or UTF-16 with a byte order mark, into text with `\n` line ends and no mark.
#[cfg(feature = "server")]
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let file = &path.display().to_string();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|opened| opened.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            let hint = "give the path of a readable TOML file, such as weir.toml";
            ConfigError::of_file(file, &format!("cannot read it: {error}"), hint)
        })?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large(file));
    }
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if is_malformed {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        let problem = Problem::new(offset, format!("this is not {}", encoding.name()));
        return Err(ConfigError::in_text(file, &text, problem.hint(ENCODING_HINT)));
    }
    if text.len() > MAX_BYTES { Err(too_large(file)) } else { Ok(text) }
}

fn too_large(file: &str) -> ConfigError {
    let cause = format!("it is larger than {} KiB", MAX_BYTES / 1024);
    ConfigError::of_file(file, &cause, "share the functions among several namespaces")
}

fn syntax_problem(text: &str, error: &toml::de::Error) -> Problem {
    let offset = text.floor_char_boundary(error.span().map_or(0, |span| span.start));
    let line_start = text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[line_start..].lines().next().unwrap_or_default();
    let hint = if let Some(hint) = pasting_hint(line) {
        hint
    } else if line.contains('\0') {
        ENCODING_HINT
    } else if error.message().contains("duplicate") {
        "give each table and each field once"
    } else if line.trim_start().starts_with('[') {
        "a table begins with a line like [functions.summarize]"
    } else {
        r#"write name = value, with text and durations in quotes: period = "5s", if = 'event.name != "a"'"#
    };
    Problem::new(offset, format!("invalid TOML: {}", error.message())).hint(hint)
}
