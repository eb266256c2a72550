//! From a file on disk, however its editor saved it, to a parsed configuration.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::de::DeTable;

use super::error::{Problem, pasting_hint};
use super::{Config, ConfigError, schema};
use crate::limits::Limits;

/// The text is stored as one NATS message.
const MAX_BYTES: usize = 256 * 1024;
/// UTF-16 with CRLF takes up to four bytes for each one of the text.
const MAX_FILE_BYTES: usize = 4 * MAX_BYTES + 2;

impl Config {
    /// `file` only labels errors.
    pub fn parse(text: &str, file: &str) -> Result<Self, ConfigError> {
        parse(text, file, schema::config)
    }
}

/// The named limits of a configuration, whatever else it holds.
pub fn parse_limits(text: &str, file: &str) -> Result<Limits, ConfigError> {
    parse(text, file, schema::only_limits)
}

fn parse<T>(
    text: &str,
    file: &str,
    read: fn(&str, &DeTable<'_>) -> Result<T, Problem>,
) -> Result<T, ConfigError> {
    if text.len() > MAX_BYTES {
        return Err(too_large(file));
    }
    let text = text.trim_start_matches('\u{feff}');
    DeTable::parse(text)
        .map_err(|error| syntax_problem(text, &error))
        .and_then(|document| read(text, document.get_ref()))
        .map_err(|problem| ConfigError::in_text(file, text, problem))
}

/// Reads UTF-8 or UTF-16 into text with `\n` line ends and no byte order mark.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let file = &path.display().to_string();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|opened| opened.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            let hint = "give the path of a readable TOML file, such as weir.toml";
            ConfigError::of_file(file, format!("cannot read it: {error}"), hint)
        })?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large(file));
    }
    let text = decode(&bytes, file)?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if text.len() > MAX_BYTES { Err(too_large(file)) } else { Ok(text) }
}

fn decode(bytes: &[u8], file: &str) -> Result<String, ConfigError> {
    const HINT: &str = "save the file as UTF-8";
    // TOML begins with an ASCII character, so a zero byte gives away UTF-16 that has no mark.
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(String::from).map_err(|error| {
                let problem = Problem::new(error.valid_up_to(), "this is not UTF-8").hint(HINT);
                ConfigError::in_text(file, &String::from_utf8_lossy(bytes), problem)
            });
        }
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| odd_byte.is_empty())
        .ok_or_else(|| ConfigError::of_file(file, "it is neither UTF-8 nor UTF-16", HINT))
}

fn too_large(file: &str) -> ConfigError {
    let cause = format!("it is larger than {} KiB", MAX_BYTES / 1024);
    ConfigError::of_file(file, cause, "share the functions among several namespaces")
}

fn syntax_problem(text: &str, error: &toml::de::Error) -> Problem {
    let offset = text.floor_char_boundary(error.span().map_or(0, |span| span.start));
    let line_start = text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[line_start..].lines().next().unwrap_or_default();
    let hint = if let Some(hint) = pasting_hint(line) {
        hint
    } else if error.message().contains("duplicate") {
        "give each table and each field once"
    } else if line.trim_start().starts_with('[') {
        "a table begins with a line like [functions.summarize]"
    } else {
        r#"write name = value, with text and durations in quotes: period = "5s", if = 'event.name != "a"'"#
    };
    Problem::new(offset, format!("invalid TOML: {}", error.message())).hint(hint)
}
