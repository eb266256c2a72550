//! What Weir notes in a stream's description.
//!
//! A note changes in the same update as the setting that it is about. NATS 2.9 has no other field
//! for it. For example: `Ann's stream [set by weir: max_bytes=1048576]`.

use std::fmt::{self, Display};

use serde_json::Value;

const OPENING: &str = "[set by weir: ";
/// Starts the description of an events stream that refuses events. The reason follows.
const REFUSING: &str = "weir refuses new events: ";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// The rest of the description.
    text: String,
    /// The cap that Weir has set. A stream with any other cap has it from an operator.
    pub max_bytes: Option<u64>,
    /// On the events stream: a limit on messages that the nodes' servers do not know of.
    pub max_payload: Option<usize>,
}

impl Notes {
    pub fn of(config: &Value) -> Self {
        Self::read(config["description"].as_str().unwrap_or_default())
    }

    pub fn read(description: &str) -> Self {
        let (text, notes) = description.rsplit_once(OPENING).unwrap_or((description, ""));
        let value = |name| notes.split([' ', ']']).find_map(|note| note.strip_prefix(name));
        Self {
            text: text.trim_end().into(),
            max_bytes: value("max_bytes=").and_then(|it| it.parse().ok()),
            max_payload: value("max_payload=").and_then(|it| it.parse().ok()),
        }
    }

    /// Why the stream refuses events, if it does.
    pub fn refusal(&self) -> Option<&str> {
        self.text.strip_prefix(REFUSING)
    }

    pub fn with_refusal(self, why: Option<&str>) -> Self {
        Self { text: why.map_or_else(String::new, |why| format!("{REFUSING}{why}")), ..self }
    }
}

impl Display for Notes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cap = self.max_bytes.map(|bytes| format!("max_bytes={bytes}"));
        let payload = self.max_payload.map(|bytes| format!("max_payload={bytes}"));
        let notes = Vec::from_iter(cap.into_iter().chain(payload)).join(" ");
        match notes.is_empty() {
            true => f.write_str(&self.text),
            false => f.write_str(format!("{} {OPENING}{notes}]", self.text).trim_start()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_leave_the_rest_of_a_description_as_it_is() {
        let read = |description: String| Notes::read(&description);
        let theirs = read("Ann's [big] stream".into());
        let noted = Notes { max_bytes: Some(7), max_payload: Some(9), ..theirs.clone() };
        assert_eq!(read(noted.to_string()), noted);
        assert_eq!(theirs.to_string(), "Ann's [big] stream");
        let refusing = read(noted.with_refusal(Some("it is broken")).to_string());
        assert_eq!((refusing.refusal(), refusing.max_bytes), (Some("it is broken"), Some(7)));
    }
}
