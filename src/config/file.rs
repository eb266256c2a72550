//! The top level of `weir.toml`, and its JSON Schema.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;

use serde_json::Value as Json;

use super::computed::Scope;
use super::declare::kinds::{described, subtable};
use super::declare::{Field, Parsed, Settings, Table, fields};
use super::expression::Needs;
use super::function::{Function, functions};
use super::limits::limits;
use super::routes::Routes;
use super::storage::{Storage, storage};
use super::uses::declare_uses;
use super::{ConfigError, File, source};
use crate::limits::Limits;
use crate::model::{FunctionName, PoolName};

/// A valid `weir.toml`, or those of several owners together.
#[derive(Debug)]
pub struct Config {
    pub functions: BTreeMap<FunctionName, Function>,
    pub limits: Limits,
    pub storage: Storage,
    pub(super) routes: Routes,
    pub(super) needs: Needs,
    settings: Settings,
}

/// What one file defines.
struct Part {
    functions: BTreeMap<FunctionName, Function>,
    limits: Limits,
    /// Absent if the file has no `[storage]`.
    storage: Option<Storage>,
}

impl Config {
    /// `file` only labels errors.
    pub fn parse(text: &str, file: &str) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        config.add(File { text, label: file }, &Limits::default())?;
        Ok(config.complete())
    }

    /// Adds the tables of a file, whose functions use the `shared` limits: those of all files, or
    /// none if it is the only one.
    pub(super) fn add(&mut self, file: File, shared: &Limits) -> Result<(), ConfigError> {
        let needs = RefCell::new(std::mem::take(&mut self.needs));
        let read = |root: &Field| Table::parse(root, |table| part(table, shared, &needs));
        let Parsed { value, setting } = source::parse(file.text, file.label, read)?;
        let mut settings = Settings::of_file(&setting);
        match value.storage {
            Some(storage) => self.storage = storage,
            None => settings.leave_out("storage"),
        }
        self.settings.extend(settings);
        self.functions.extend(value.functions);
        self.limits.0.extend(value.limits.0);
        self.needs = needs.take();
        Ok(())
    }

    /// Works out what depends on all the files.
    pub(super) fn complete(self) -> Self {
        let history_max_age = self.functions.values().filter_map(|it| it.policy.history).max();
        let storage = Storage { history_max_age, ..self.storage };
        Self { routes: Routes::new(&self.functions), storage, ..self }.with_fixed_demands()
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
        let (functions, limits, storage, needs) = Default::default();
        let settings = Settings::of_file(&Table::defaults(lone_part).setting);
        Self { routes: Routes::new(&functions), functions, limits, storage, needs, settings }
    }
}

fn lone_part(table: &Table) -> Part {
    part(table, &Limits::default(), &RefCell::default())
}

fn part(table: &Table, shared: &Limits, needs: &RefCell<Needs>) -> Part {
    fields! { table.with_homes(home_of);
        /// The budgets that functions and outside callers share.
        limits: limits() => or(BTreeMap::new());
    }
    let limits = Limits(limits);
    let scope =
        Scope { limits: if shared.0.is_empty() { &limits } else { shared }, limit: None, needs };
    // The defaults are printed and compared as a part of each function.
    let defaults = subtable(|table| declare_uses(table, scope, &[])).printed_if(false);
    fields! { table;
        /// What every function has.
        defaults: defaults => or(Vec::new());
        /// The functions, by name.
        functions: functions(scope, &defaults) => or(BTreeMap::new());
        /// How much the streams keep, and for how long.
        storage: subtable(|table| storage(table.with_homes(home_of)))
            => or_parsed(Table::defaults(storage));
    }
    Part { functions, limits, storage: table.given("storage").map(|_| storage) }
}

/// Gives editors the fields and their meaning. Only the parser checks expressions and durations.
pub fn json_schema() -> Json {
    let mut schema = Table::schema(lone_part);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "weir.toml".into();
    described(schema, "The configuration of Weir, a throttling queue for NATS.")
}

/// Where a field of this name belongs. A real field in the wrong table is as common as a
/// misspelled one. Of several tables that have the field, the one with the most fields is named.
pub fn home_of(name: &str) -> Option<String> {
    let file = &json_schema();
    let function = &file["properties"]["functions"]["additionalProperties"];
    if function["properties"].get(name).is_some() {
        return Some("directly under [functions.<name>]".into());
    }
    let homes = [
        (function, "/properties", "inside a function's _ = { ... }"),
        (function, "/items/anyOf/1/properties", "inside a function's _ = [{ ... }]"),
        (file, "/properties", "under [_]"),
        (file, "/additionalProperties/properties", "under [_.<name>]"),
    ];
    homes.iter().find_map(|(outer, pointer, home)| {
        let tables = outer["properties"].as_object()?.iter().filter_map(|(table, schema)| {
            let fields = schema.pointer(pointer)?.as_object()?;
            fields.contains_key(name).then_some((fields.len(), table))
        });
        tables.max().map(|(_, table)| home.replace('_', table))
    })
}
