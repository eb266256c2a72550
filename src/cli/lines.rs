//! Reading events from JSON Lines.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::Result;
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Invalid;
use crate::protocol::bulk;

/// No NATS server takes a larger message.
pub const MAX_LINE_BYTES: u64 = 64 << 20;

pub const NOT_UTF_8: &str = "it is not UTF-8\nSave the file as UTF-8.";

const FORM: &str = r#"Each line is one object, such as {"name": "mail.send", "data": {"to": 7}}."#;

/// An unknown field is refused, because a misspelt `data` would send an empty event.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Line {
    pub name: String,
    data: Option<Box<RawValue>>,
    id: Option<Box<RawValue>>,
}

impl Line {
    /// Returns the data byte for byte as it was written.
    pub fn data(&self) -> Option<&str> {
        self.data.as_deref().map(RawValue::get)
    }

    pub fn id(&self) -> Option<String> {
        self.id.as_deref().map(text_of)
    }
}

/// Returns text without its quotes, or a number with all of its digits, however many it has.
pub fn text_of(written: &RawValue) -> String {
    serde_json::from_str(written.get()).unwrap_or_else(|_| written.get().to_owned())
}

pub type Text = Box<dyn Read + Send>;

/// Opens a file, or standard input if the path is `-`. UTF-16 with a byte order mark comes as UTF-8.
pub fn open(path: &Path) -> Result<Text, Invalid> {
    let unreadable = |error| Invalid(format!("cannot read {}: {error}", path.display()));
    let bytes: Text = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).map_err(unreadable)?),
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)))
}

pub struct Lines {
    source: BufReader<Text>,
    /// The number of the line that was read last, from 1.
    pub number: u64,
}

impl Lines {
    pub fn new(source: Text) -> Self {
        Self { source: BufReader::with_capacity(64 << 10, source), number: 0 }
    }

    /// Reads the next line that is not blank, as an object.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        Ok(self.next_text()?.as_deref().map(parse).transpose()?)
    }

    /// Reads the next line that is not blank, without its ending.
    pub fn next_text(&mut self) -> Result<Option<String>> {
        loop {
            self.number += 1;
            let mut bytes = Vec::new();
            match (&mut self.source).take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes)? {
                0 => return Ok(None),
                length if length as u64 == MAX_LINE_BYTES => {
                    return Err(Invalid(format!("it is longer than 64 MiB\n{FORM}")).into());
                }
                _ => {}
            }
            if let Some((_, line)) = bulk::Lines::of(bytes.into()).next() {
                let text = String::from_utf8(line.into()).ok().filter(|text| !text.contains('\0'));
                return Ok(Some(text.ok_or_else(|| Invalid::because(NOT_UTF_8))?));
            }
        }
    }
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Invalid> {
    match text.trim_start().chars().next() {
        Some('{') => serde_json::from_str(text)
            .map_err(|error| Invalid(format!("{}\n{FORM}", bulk::within_line(&error.to_string())))),
        Some('[') => Err(Invalid(format!("it starts an array\n{FORM} `jq -c '.[]'` converts."))),
        _ => Err(Invalid(format!("it is not a JSON object\n{FORM}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_order_marks_carriage_returns_and_blank_lines_are_passed_over() {
        let text = "\u{feff}{\"name\":\"a\",\"id\":\"x\"}\r\n \r\n\n\
                    {\"name\":\"b\",\"data\": {\"n\": 1.0},\"id\":123456789012345678901}";
        let mut lines = Lines::new(Box::new(text.as_bytes()));

        let first: Line = lines.next().unwrap().unwrap();
        assert_eq!((&*first.name, first.data(), first.id()), ("a", None, Some("x".into())));
        let second: Line = lines.next().unwrap().unwrap();
        assert_eq!((lines.number, second.data()), (4, Some("{\"n\": 1.0}")));
        assert_eq!(second.id().as_deref(), Some("123456789012345678901"));
        assert!(lines.next::<Line>().unwrap().is_none());
    }

    #[test]
    fn a_refusal_names_the_cause() {
        for (line, cause) in [
            (&b"{\"name\":\"a\",\"payload\":{}}"[..], "unknown field `payload`"),
            (b"{\"data\":{}}", "missing field `name`"),
            (b"{\"name\":\"a\"},", "trailing characters at column 13"),
            (b"[{\"name\":\"a\"}]", "array"),
            (b"name,data", "not a JSON object"),
            (b"\xff\xfe{\0", "UTF-8"),
        ] {
            let refusal =
                Lines::new(Box::new(line)).next::<Line>().err().expect("a refusal").to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
