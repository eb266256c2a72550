//! Reading events from JSON Lines.

use std::path::Path;

use anyhow::Result;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

use super::Invalid;

/// No NATS server takes a larger message.
const MAX_LINE_BYTES: u64 = 64 << 20;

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

/// Opens a file, or standard input if the path is `-`.
pub async fn open(path: &Path) -> Result<Lines, Invalid> {
    if path == Path::new("-") {
        return Ok(Lines::new(tokio::io::stdin()));
    }
    let file = tokio::fs::File::open(path).await;
    file.map(Lines::new)
        .map_err(|error| Invalid(format!("cannot read {}: {error}", path.display())))
}

pub struct Lines {
    source: BufReader<Box<dyn AsyncRead + Unpin>>,
    /// The number of the line that was read last, from 1.
    pub number: u64,
}

impl Lines {
    fn new(source: impl AsyncRead + Unpin + 'static) -> Self {
        Self { source: BufReader::new(Box::new(source)), number: 0 }
    }

    /// Reads the next line that is not blank.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        loop {
            self.number += 1;
            let mut bytes = Vec::new();
            match (&mut self.source).take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).await? {
                0 => return Ok(None),
                length if length as u64 == MAX_LINE_BYTES => {
                    return Err(Invalid(format!("it is longer than 64 MiB\n{FORM}")).into());
                }
                _ => {}
            }
            if let Some(line) = parse(&bytes)? {
                return Ok(Some(line));
            }
        }
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<Option<T>, Invalid> {
    let text = std::str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| Invalid::because("it is not UTF-8\nSave the file as UTF-8."))?;
    // Files joined with `cat` have a byte order mark wherever one of them began.
    let text = text.trim_start_matches('\u{feff}').trim_end();
    match text.trim_start().chars().next() {
        None => Ok(None),
        Some('{') => serde_json::from_str(text).map(Some).map_err(|error| {
            let cause = error.to_string().replace(" at line 1 column ", " at column ");
            Invalid(format!("{cause}\n{FORM}"))
        }),
        Some('[') => Err(Invalid(format!("it starts an array\n{FORM} `jq -c '.[]'` converts."))),
        Some(_) => Err(Invalid(format!("it is not a JSON object\n{FORM}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn byte_order_marks_carriage_returns_and_blank_lines_are_passed_over() {
        let text = "\u{feff}{\"name\":\"a\",\"id\":\"x\"}\r\n \r\n\n\
                    {\"name\":\"b\",\"data\": {\"n\": 1.0},\"id\":123456789012345678901}";
        let mut lines = Lines::new(text.as_bytes());

        let first: Line = lines.next().await.unwrap().unwrap();
        assert_eq!((&*first.name, first.data(), first.id()), ("a", None, Some("x".into())));
        let second: Line = lines.next().await.unwrap().unwrap();
        assert_eq!((lines.number, second.data()), (4, Some("{\"n\": 1.0}")));
        assert_eq!(second.id().as_deref(), Some("123456789012345678901"));
        assert!(lines.next::<Line>().await.unwrap().is_none());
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
            let refusal = parse::<Line>(line).err().expect("a refusal").to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
