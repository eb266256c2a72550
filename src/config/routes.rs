//! Which functions an event's name starts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::json;

use super::Function;
use super::declare::kinds::Kind;
use super::declare::{Field, Setting};
use crate::model::FunctionName;

/// One entry of `on`: a name, or a prefix and a `*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventPattern(String);

/// The kind of `on`: one pattern, or a list of them.
pub fn event_patterns<'a>() -> Kind<'a, Vec<EventPattern>> {
    let pattern = |item: &Field| {
        EventPattern::parse(item.text(r#""user/created""#)?).map_err(|complaint| {
            item.refuse(complaint)
                .hint(r#"write a name like "user/created", or a prefix like "user/*""#)
        })
    };
    let read = move |field: &Field| {
        let patterns = field.items().iter().map(pattern).collect::<Result<_, _>>()?;
        Ok(EventPattern::without_overlaps(patterns))
    };
    Kind::new(
        read,
        |patterns| Setting::List(patterns.iter().map(|it| Setting::text(&it.0)).collect()),
        || json!({ "type": ["string", "array"], "items": { "type": "string" } }),
    )
}

impl EventPattern {
    /// Drops each pattern that another already covers, so that lists with one meaning are equal.
    fn without_overlaps(mut patterns: Vec<Self>) -> Vec<Self> {
        // A prefix sorts directly before the patterns that it covers.
        patterns.sort_by(|a, b| a.stem().cmp(b.stem()).then(b.is_prefix().cmp(&a.is_prefix())));
        patterns.dedup_by(|next, kept| {
            next == kept || kept.is_prefix() && next.stem().starts_with(kept.stem())
        });
        patterns
    }

    fn is_prefix(&self) -> bool {
        self.0.ends_with('*')
    }

    fn stem(&self) -> &str {
        self.0.trim_end_matches('*')
    }

    /// Refuses what no NATS subject could match.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        if text.is_empty() {
            Err("cannot be empty")
        } else if text.contains(|c: char| c == ' ' || c.is_control()) {
            Err("cannot hold spaces; several names go in a list")
        } else if text.strip_suffix('*').unwrap_or(text).contains('*') {
            Err("can have `*` only at its end")
        } else if text.split('.').any(|token| token == ">") {
            Err("matches the rest of a name with `*`, not `>`")
        } else if text.split('.').any(str::is_empty) {
            Err("cannot begin or end with a dot, or have two in a row")
        } else {
            Ok(Self(text.into()))
        }
    }
}

#[derive(Debug, Default)]
pub struct Routes {
    exact: HashMap<String, Vec<FunctionName>>,
    prefixes: HashMap<String, Vec<FunctionName>>,
    /// An event's name is looked up once for each length, however many functions there are.
    prefix_lengths: BTreeSet<usize>,
}

impl Routes {
    pub fn new(functions: &BTreeMap<FunctionName, Function>) -> Self {
        let mut routes = Self::default();
        for (name, function) in functions {
            for pattern in &function.on {
                let table =
                    if pattern.is_prefix() { &mut routes.prefixes } else { &mut routes.exact };
                table.entry(pattern.stem().into()).or_default().push(name.clone());
            }
        }
        routes.prefix_lengths = routes.prefixes.keys().map(String::len).collect();
        routes
    }

    /// The functions, sorted by name. None comes twice, since a function's patterns never overlap.
    pub fn matching(&self, event: &str) -> Vec<&FunctionName> {
        let by_prefix = self
            .prefix_lengths
            .iter()
            .filter_map(|&length| self.prefixes.get(event.get(..length)?));
        let mut names = Vec::from_iter(by_prefix.chain(self.exact.get(event)).flatten());
        names.sort_unstable();
        names
    }
}
