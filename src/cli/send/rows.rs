//! Reading events from CSV with a header row, as spreadsheets save it.

use std::collections::HashSet;
use std::io::{Chain, Read, Take};

use anyhow::Result;
use csv::{ByteRecord, ReaderBuilder, StringRecord};
use serde::Serializer;

use crate::cli::Invalid;
use crate::cli::lines::{MAX_LINE_BYTES, NOT_UTF_8, Text};

/// The reader takes all that follows a quote that is never closed for one field. So this goes behind
/// the input, where it must come out as a row of its own.
const END: &str = "\r\n\u{4}end of the input\u{4}";
/// Each separator that spreadsheets use, and how the flag is given it in a shell.
const SEPARATORS: [(char, &str); 4] = [(';', "';'"), ('\t', "tab"), (',', ","), ('|', "'|'")];

pub struct Row {
    /// A JSON object, whose values are text.
    pub data: String,
    pub id: Option<String>,
}

pub struct Rows {
    reader: csv::Reader<Take<Chain<Text, &'static [u8]>>>,
    record: StringRecord,
    /// Empty until the header is read. A column without a name must stay empty.
    columns: Vec<String>,
    separator: Option<u8>,
    /// Whether an error has made it unknown where the next row begins.
    is_lost: bool,
    id_column: Option<String>,
    /// The number of the row that was read last, from 1, as a spreadsheet shows it.
    pub number: u64,
}

impl Rows {
    pub fn new(text: Text, separator: Option<u8>, id_column: Option<String>) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(separator.unwrap_or(b','));
        let reader = builder.from_reader(text.chain(END.as_bytes()).take(0));
        let (record, columns) = Default::default();
        Self { reader, record, columns, separator, is_lost: false, id_column, number: 0 }
    }

    /// Whether the rows after a bad one can still be read.
    pub fn can_go_on(&self) -> bool {
        !self.columns.is_empty() && !self.is_lost
    }

    /// Reads the next row that is not empty. Fields that are missing at its end are empty.
    pub fn next(&mut self) -> Result<Option<Row>> {
        while self.read_record()? {
            if !self.columns.is_empty() {
                return Ok(Some(self.row()?));
            }
            // Excel reads and writes `sep=;` above the header.
            if !self.record.as_slice().eq_ignore_ascii_case("sep=") {
                self.columns = self.header()?;
            }
        }
        Ok(None)
    }

    fn read_record(&mut self) -> Result<bool> {
        loop {
            self.reader.get_mut().set_limit(MAX_LINE_BYTES);
            let (line, mut bytes) = (self.reader.position().line(), ByteRecord::new());
            if !self.reader.read_byte_record(&mut bytes)? {
                return Ok(false);
            }
            // The reader passes over empty lines, which a spreadsheet shows as rows.
            let in_fields = memchr::memchr_iter(b'\n', bytes.as_slice()).count() as u64;
            self.number += (self.reader.position().line() - line - in_fields).max(1);
            self.is_lost =
                bytes.as_slice().ends_with(END.as_bytes()) || self.reader.get_ref().limit() == 0;
            if self.is_lost {
                Err(Invalid::because("it opens a quote that is never closed"))?;
            }
            self.record =
                StringRecord::from_byte_record(bytes).map_err(|_| Invalid::because(NOT_UTF_8))?;
            let text = self.record.as_slice();
            if text.contains('\0') {
                Err(Invalid::because(NOT_UTF_8))?;
            } else if text == END.trim_start() {
                return Ok(false);
            } else if !text.trim().is_empty() {
                return Ok(true);
            }
        }
    }

    fn header(&self) -> Result<Vec<String>, Invalid> {
        let names = Vec::from_iter(self.record.iter().map(|name| name.trim().to_owned()));
        self.suggest_separator(&names)?;
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            return Err(Invalid(format!("the header has two columns named {name:?}")));
        }
        match &self.id_column {
            Some(id) if !names.contains(id) => {
                Err(Invalid(format!("the header has no column {id:?}, only {names:?}")))
            }
            _ => Ok(names),
        }
    }

    fn row(&self) -> Result<Row, Invalid> {
        let is_named = |index: usize| self.columns.get(index).is_some_and(|it| !it.is_empty());
        let is_stray =
            |&(index, field): &(usize, &str)| !is_named(index) && !field.trim().is_empty();
        if let Some((index, _)) = self.record.iter().enumerate().find(is_stray) {
            return Err(Invalid(format!(
                "its field {} is under no name in the header\nThe header must be the first row, and \
                 a field that holds the separator must be in quotes. --separator names another.",
                index + 1
            )));
        }
        let fields = self.columns.iter().zip(self.record.iter().chain(std::iter::repeat("")));
        let mut fields = fields.filter(|(name, _)| !name.is_empty());
        let mut data = Vec::new();
        let written = serde_json::Serializer::new(&mut data).collect_map(fields.clone());
        written.map_err(Invalid::because)?;
        let id = fields.find(|(name, _)| Some(*name) == self.id_column.as_ref());
        let id = id.map(|(_, id)| id.to_owned());
        Ok(Row { data: String::from_utf8(data).map_err(Invalid::because)?, id })
    }

    /// A name that holds a separator is nearly always several names. Only a comma or a bar is common
    /// in a name, and so means nothing in a header that has several already.
    fn suggest_separator(&self, names: &[String]) -> Result<(), Invalid> {
        let is_suspect = |&(separator, _): &(char, &str)| match (self.separator, names) {
            (Some(b','), _) | (Some(_), [_, _, ..]) => false,
            (None, [_, _, ..]) if matches!(separator, ',' | '|') => false,
            _ => names.iter().any(|name| name.contains(separator)),
        };
        let Some((separator, flag)) = SEPARATORS.into_iter().find(is_suspect) else {
            return Ok(());
        };
        Err(Invalid(format!(
            "a name in the header holds {separator:?}\nIf that is the separator, give \
             --separator {flag}. If it is a comma, say so with --separator ,"
        )))
    }
}

pub fn parse_separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        br"\t" => Ok(b'\t'),
        _ if text.eq_ignore_ascii_case("tab") => Ok(b'\t'),
        &[byte] if !matches!(byte, b'"' | b'\r' | b'\n') => Ok(byte),
        _ => Err("give one ASCII character, such as ';', or the word tab"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &'static [u8], separator: Option<u8>) -> Result<Vec<String>, String> {
        let mut rows = Rows::new(Box::new(text), separator, None);
        let all = std::iter::from_fn(|| rows.next().transpose()).map(|row| Ok(row?.data));
        all.collect::<Result<_>>().map_err(|error| format!("row {}: {error}", rows.number))
    }

    #[test]
    fn the_ways_in_which_spreadsheets_save_give_the_same_events() {
        let expected = [r#"{"zip":"01234","to":"a, \"b\"\nc"}"#, r#"{"zip":"7","to":""}"#];
        for (text, separator) in [
            ("zip,to\n01234,\"a, \"\"b\"\"\nc\"\n7,\n", None),
            ("\u{feff}zip, to ,,\r\n,,,\r\n01234,\"a, \"\"b\"\"\nc\",,\r\n\r\n7", None),
            ("sep=;\rzip;to\r01234;\"a, \"\"b\"\"\nc\"\r7;\r;\r", Some(b';')),
        ] {
            assert_eq!(read(text.as_bytes(), separator).unwrap(), expected, "{text:?}");
        }
    }

    #[test]
    fn a_refusal_names_the_row_and_the_cause() {
        for (text, cause) in [
            (&b"a;b\n1;2"[..], "give --separator ';'"),
            (b"a\tb\n1\t2", "give --separator tab"),
            (b"name;price, EUR\nann;1,50", "give --separator ';'"),
            (b"sep=,\na,b\n\n\n3,4,5\n", "row 5: its field 3"),
            (b"a,b\r\n\"1\r\n1\",2\r\n\r\n3,4,5\r\n", "row 4: its field 3"),
            (b"a,a\n1,2", "row 1: the header has two columns named \"a\""),
            (b"Contacts,\na,b\n1,2", "row 2: its field 2 is under no name"),
            (b"a,b\n1,2\n3,\"4\n5,6\n", "row 3: it opens a quote that is never closed"),
            (b"a,b\nJos\xe9,2", "row 2: it is not UTF-8"),
        ] {
            let refusal = read(text, None).unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
        assert!(read(b"a,b\n1,2", Some(b';')).unwrap_err().contains("give --separator ,"));
        assert_eq!(read(b"a;b\n1;2", Some(b',')).unwrap(), [r#"{"a;b":"1;2"}"#]);
    }
}
