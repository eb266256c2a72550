//! How the fields of a table are declared.
//!
//! A table is a function that declares each of its fields in one expression, and builds its struct
//! from the results:
//!
//! ```text
//! fn retry(table: &Table) -> Retry {
//!     Retry {
//!         attempts: table.field("attempts", count(100), "How often a run is tried.").or(4),
//!         give_up: table.field("give_up", duration(WAIT), "When to stop trying.").optional(),
//!     }
//! }
//! ```
//!
//! That expression is the only way to get a field's value. It also records the field as a
//! [`Setting`], which `weir check` prints and `apply` compares. The JSON Schema comes from running
//! the same function on a blank table, so the function must declare all of its fields every time;
//! [`Declaration::only_if`] is for a field that applies only sometimes.
//!
//! A declaration cannot fail. If its field is wrong, it notes the mistake and gives a stand-in.
//! Only the first mistake is reported, so a stand-in never causes a misleading message.

mod field;
pub mod kinds;
mod settings;
#[cfg(test)]
mod tests;

use std::cell::RefCell;

use serde_json::json;

pub use field::Field;
use kinds::{Description, Kind};
use settings::Entry;
pub use settings::{Setting, Settings, Source};

use super::error::Problem;

/// A value, and how it is printed and compared.
#[derive(Clone)]
pub struct Parsed<T> {
    pub value: T,
    pub setting: Setting,
}

/// Says in which other table a field of this name belongs, like "under [storage]".
type HomeOf = fn(&str) -> Option<String>;

/// One table of the file, while its fields are being declared. The default is a blank table.
#[derive(Default)]
pub struct Table<'a> {
    /// The field whose value this table is.
    outer: Option<&'a Field<'a>>,
    given: Vec<Field<'a>>,
    /// The file gives only the value of the first field, as in `"rpm"` for `{ name = "rpm" }`.
    is_shorthand: bool,
    notes: RefCell<Notes>,
}

/// What the declarations have recorded so far.
#[derive(Default)]
struct Notes {
    entries: Vec<Entry>,
    first_wrong: Option<Problem>,
    first_missing: Option<Problem>,
    home_of: Option<HomeOf>,
    /// Present only while the table is described for the JSON Schema.
    description: Option<Description>,
}

impl<'a> Table<'a> {
    /// Declares a field. Fields are printed in the order of these calls. `about` is for editors.
    pub fn field<T>(
        &'a self,
        name: &'static str,
        kind: Kind<'a, T>,
        about: &str,
    ) -> Declaration<'a, T> {
        let Notes { entries, description, .. } = &mut *self.notes.borrow_mut();
        let index = entries.len();
        debug_assert!(entries.iter().all(|it| it.name != name), "`{name}` is declared twice");
        entries.push(Entry { name, setting: Setting::Unset, is_turned_on: false });
        if let Some(description) = description {
            description.add_field(name, (kind.describe)().about(about));
        }
        let given = if self.is_shorthand && index == 0 { self.outer } else { self.given(name) };
        Declaration { table: self, name, index, kind, given, applies: None }
    }

    /// The field as the file has it, for a rule or a hint that involves several fields.
    pub fn given(&self, name: &str) -> Option<&Field<'a>> {
        self.given.iter().find(|field| field.name == name)
    }

    /// Reports that the table lacks a field, unless something else is wrong with it.
    pub fn report_missing(&self, name: &str, example: &Setting) {
        let first = &mut self.notes.borrow_mut().first_missing;
        *first = first.take().or_else(|| Some(self.outer?.lacks(name, example)));
    }

    /// Makes the hint for an unknown field name the table that has such a field, if one does.
    pub fn with_homes(&self, home_of: HomeOf) -> &Self {
        self.notes.borrow_mut().home_of = Some(home_of);
        self
    }

    /// An unknown field is reported first, because a misspelled field also counts as missing.
    fn finish<T>(&self, value: T) -> Result<Parsed<T>, Problem> {
        let Notes { entries, first_wrong, first_missing, home_of, .. } = self.notes.take();
        let known = Vec::from_iter(entries.iter().map(|entry| entry.name));
        if let Some(field) = self.given.iter().find(|field| !known.contains(&field.name)) {
            return Err(match home_of.and_then(|home_of| home_of(field.name)) {
                Some(home) => {
                    field.unknown(&known).hint(format!("`{}` belongs {home}", field.name))
                }
                None => field.unknown(&known),
            });
        }
        let parsed = Parsed { value, setting: Setting::Table(entries.into()) };
        first_wrong.or(first_missing).map_or(Ok(parsed), Err)
    }

    /// Reads the table that is the value of `field`.
    pub fn parse<T>(field: &Field, declare: impl Fn(&Table) -> T) -> Result<Parsed<T>, Problem> {
        let table = Table { outer: Some(field), given: field.fields()?, ..Table::default() };
        table.finish(declare(&table))
    }

    /// Like [`Self::parse`], but a value that is not a table is that of the table's first field.
    pub fn parse_or_shorthand<T>(
        field: &Field,
        declare: impl Fn(&Table) -> T,
    ) -> Result<Parsed<T>, Problem> {
        if field.is_table() {
            return Self::parse(field, declare);
        }
        let table = Table { outer: Some(field), is_shorthand: true, ..Table::default() };
        table.finish(declare(&table))
    }

    /// What a table without any fields means.
    pub fn defaults<T>(declare: impl Fn(&Table) -> T) -> Parsed<T> {
        let blank = Table::default();
        let value = declare(&blank);
        Parsed { value, setting: Setting::Table(blank.notes.take().entries.into()) }
    }

    pub fn describe<T>(declare: impl Fn(&Table) -> T) -> Description {
        let blank = Table::default();
        let schema = json!({ "type": "object", "additionalProperties": false });
        blank.notes.borrow_mut().description = Some(schema.into());
        declare(&blank);
        blank.notes.take().description.unwrap_or_default()
    }
}

/// A field that has a name and a kind. Saying what its absence means gives its value.
#[must_use = "a field is read only by `optional`, `required` or one of the `or` methods"]
pub struct Declaration<'a, T> {
    table: &'a Table<'a>,
    name: &'static str,
    index: usize,
    kind: Kind<'a, T>,
    given: Option<&'a Field<'a>>,
    /// Whether the field applies to this table. `None` if it applies to every table.
    applies: Option<bool>,
}

impl<T> Declaration<'_, T> {
    /// Where the field does not apply, it is neither printed nor required, and giving it is the
    /// mistake that `refuse` describes.
    pub fn only_if(mut self, applies: bool, refuse: impl Fn(&Field) -> Problem) -> Self {
        if let Some(field) = self.given.take_if(|_| !applies) {
            self.table.notes.borrow_mut().first_wrong.get_or_insert(refuse(field));
        }
        self.printed_if(applies)
    }

    /// A field that is not printed is not compared either, so other settings must show its effect.
    pub fn printed_if(self, applies: bool) -> Self {
        Self { applies: Some(applies && self.applies != Some(false)), ..self }
    }

    /// For a field whose absence turns something off. `apply` reports its removal.
    pub fn optional(self) -> Option<T> {
        self.optional_or(None)
    }

    /// Like [`Self::optional`], for a field that can inherit the value of another.
    pub fn optional_or(self, inherited: Option<T>) -> Option<T> {
        let parsed = self.parse().or_else(|| inherited.map(|value| self.kind.parsed(value)));
        match &parsed {
            Some(Parsed { setting, .. }) => self.record(setting.clone(), setting.is_set()),
            None => self.record(self.kind.when_absent.clone(), false),
        }
        parsed.map(|parsed| parsed.value)
    }

    /// `example` is shown in the hint for a missing field.
    pub fn required(self, example: T) -> T {
        let example = self.kind.parsed(example);
        if self.given.is_none() && self.applies != Some(false) {
            self.table.report_missing(self.name, &example.setting);
        }
        if let Some(description) = &mut self.table.notes.borrow_mut().description
            && self.applies.is_none()
        {
            description.require(self.name);
        }
        self.or_parsed(example)
    }

    /// For a field with a fixed default, which the JSON Schema gives too.
    pub fn or(self, default: T) -> T {
        let default = self.kind.parsed(default);
        self.describe_default(&default.setting);
        self.or_parsed(default)
    }

    /// For a field whose default depends on other fields.
    pub fn or_derived(self, default: T) -> T {
        let default = self.kind.parsed(default);
        self.or_parsed(default)
    }

    /// For a table that is in force even where the file leaves it out. See [`Table::defaults`].
    pub fn or_parsed(self, default: Parsed<T>) -> T {
        let Parsed { value, setting } = self.parse().unwrap_or(default);
        self.record(setting, false);
        value
    }

    /// `None` if the field is absent or wrong.
    fn parse(&self) -> Option<Parsed<T>> {
        self.describe_default(&self.kind.when_absent);
        let note = |problem| {
            self.table.notes.borrow_mut().first_wrong.get_or_insert(problem);
        };
        (self.kind.parse)(self.given?).map_err(note).ok()
    }

    fn record(&self, setting: Setting, is_turned_on: bool) {
        if self.applies != Some(false) {
            let entry = Entry { name: self.name, setting, is_turned_on };
            self.table.notes.borrow_mut().entries[self.index] = entry;
        }
    }

    fn describe_default(&self, default: &Setting) {
        if let Some(description) = &mut self.table.notes.borrow_mut().description {
            description.set_default(self.name, default);
        }
    }
}
