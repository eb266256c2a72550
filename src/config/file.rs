//! The top level of `weir.toml`, and its JSON Schema.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::body::Selection;
use super::computed::{Computed, Expressions, Scope};
use super::declare::kinds::subtable;
use super::declare::{Parsed, Settings, Table};
use super::function::{Function, functions};
use super::limits::limits;
use super::routes::Routes;
use super::storage::{Storage, storage};
use super::uses::declare_uses;
use super::{ConfigError, source};
use crate::limits::Limits;
use crate::model::{FunctionName, PoolName};

/// A valid `weir.toml`.
#[derive(Debug)]
pub struct Config {
    pub functions: BTreeMap<FunctionName, Function>,
    pub limits: Limits,
    pub storage: Storage,
    pub(super) routes: Routes,
    /// The parts of a body that some expression reads.
    pub(super) selection: Selection,
    /// Every expression that the file has, to look for those that can never work.
    pub(super) expressions: Vec<Arc<Computed>>,
    settings: Settings,
}

impl Config {
    /// `file` only labels errors.
    pub fn parse(text: &str, file: &str) -> Result<Self, ConfigError> {
        source::parse(text, file, |root| Table::parse(root, config)).map(Self::complete)
    }

    fn complete(Parsed { value, setting }: Parsed<Self>) -> Self {
        Self { settings: Settings::of_file(&setting), ..value }.with_fixed_demands()
    }

    /// A line for each difference, like `functions.f.throttle.limit: 1 -> 2`.
    pub fn changes_from(&self, old: &Self) -> Vec<String> {
        self.settings.changes_from(&old.settings)
    }

    /// Whether this leaves out something that `old` has, which may be a slip: a function, a limit,
    /// a tier, an item of a list, or a field whose absence turns something off.
    pub fn lacks_part_of(&self, old: &Self) -> bool {
        self.settings.lacks_part_of(&old.settings)
    }

    /// The pool of the function's named limits, if it has any.
    pub fn pool_of(&self, function: &FunctionName) -> Option<&PoolName> {
        let first = self.functions.get(function)?.limits.first()?;
        self.limits.0.get(&first.name).map(|limit| &limit.pool)
    }
}

/// TOML that parses back to the same configuration.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

/// What an empty file means.
impl Default for Config {
    fn default() -> Self {
        Self::complete(Table::defaults(config))
    }
}

fn config(table: &Table) -> Config {
    let table = table.with_homes(home_of);
    let expressions = RefCell::<Expressions>::default();

    let about = "The budgets that functions and outside callers share.";
    let limits = Limits(table.field("limits", limits(), about).or(BTreeMap::new()));

    let scope = Scope { limits: &limits, expressions: &expressions };
    let defaults = subtable(|table| declare_uses(table, scope, &[]));
    let defaults = table
        .field("defaults", defaults, "What every function has.")
        // The defaults are printed and compared as a part of each function.
        .printed_if(false)
        .or(Vec::new());

    let functions = table
        .field("functions", functions(scope, &defaults), "The functions, by name.")
        .or(BTreeMap::new());

    let about = "How much the streams keep, and for how long.";
    let storage = table
        .field("storage", subtable(|table| storage(table.with_homes(home_of))), about)
        .or_parsed(Table::defaults(storage));

    let Expressions { needs, all } = expressions.take();
    Config {
        routes: Routes::new(&functions),
        functions,
        limits,
        storage,
        selection: needs.selection,
        expressions: all,
        settings: Settings::default(),
    }
}

/// Gives editors the fields and their meaning. Only the parser checks expressions and durations.
pub fn json_schema() -> serde_json::Value {
    let about = "The configuration of Weir, a throttling queue for NATS.";
    let mut schema = Table::describe(config).about(about).schema;
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "weir.toml".into();
    schema
}

/// Where a field of this name belongs. A real field in the wrong table is as common as a
/// misspelled one. If several tables have it, the outermost one in a function is named.
pub fn home_of(name: &str) -> Option<String> {
    const FUNCTION: &str = ".functions.<name>";
    let (paths, ending) = (Table::describe(config).paths, format!(".{name}"));
    let tables = paths.iter().filter_map(|path| path.strip_suffix(&ending));
    let table = tables
        .filter(|table| !table.is_empty() && !name.contains('.'))
        .min_by_key(|table| (!table.starts_with(FUNCTION), table.matches('.').count()))?;
    Some(match table.strip_prefix(FUNCTION).map(|inner| inner.trim_start_matches('.')) {
        None => format!("under [{}]", table.trim_start_matches('.')),
        Some("") => "directly under [functions.<name>]".into(),
        Some(inner) => match inner.strip_suffix("[]") {
            Some(list) => format!("inside a function's {list} = [{{ ... }}]"),
            None => format!("inside a function's {inner} = {{ ... }}"),
        },
    })
}
