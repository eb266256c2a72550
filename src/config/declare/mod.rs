//! How the fields of a table are declared.
//!
//! A table is a function that declares its fields, and builds its struct from their values:
//!
//! ```text
//! fn retry(table: &Table) -> Retry {
//!     fields! { table;
//!         /// How often a run is tried.
//!         attempts: count(100) => or(4);
//!         /// When to stop trying.
//!         give_up: duration(WAIT) => optional();
//!     }
//!     Retry { attempts, give_up }
//! }
//! ```
//!
//! A declaration gives the field's text for editors, its name, its [`Kind`], and what its absence
//! means (a method of [`Declaration`]). It reads the field into a variable that later declarations
//! can use, and records a [`Setting`], which `weir check` prints and `apply` compares.
//!
//! The JSON Schema comes from running the same function on a blank table. So the function must
//! declare all of its fields every time. [`Kind::only_if`] is for a field that may not apply.
//!
//! A declaration cannot fail. If its field is wrong, it notes the mistake and gives a stand-in.
//! Only the first mistake is reported, so a stand-in never causes a misleading message.

mod field;
pub mod kinds;
mod settings;
#[cfg(test)]
mod tests;

use std::cell::RefCell;

use serde_json::{Value as Json, json};

pub use field::Field;
use kinds::{Kind, described};
use settings::Entry;
pub use settings::{Setting, Settings, Source};

use super::error::Problem;

macro_rules! fields {
    ($table:expr; $(
        $(#[doc = $about:literal])+ $name:ident: $kind:expr => $($method:ident $args:tt).+;
    )+) => {$(
        let $name = $crate::config::declare::Declaration {
            table: $table,
            name: stringify!($name).trim_start_matches("r#"),
            about: concat!($($about),+),
            kind: $kind,
        }$(.$method $args)+;
    )+};
}
pub(super) use fields;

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
    schema: Option<Json>,
}

impl<'a> Table<'a> {
    /// Reads the table that is the value of `field`.
    pub fn parse<T>(field: &Field, declare: impl Fn(&Table) -> T) -> Result<Parsed<T>, Problem> {
        field.fields().and_then(|_| Self::parse_or_shorthand(field, declare))
    }

    /// Reads any value but a table as that of the first field, like `"rpm"` for `{ name = "rpm" }`.
    pub fn parse_or_shorthand<T>(
        field: &Field,
        declare: impl Fn(&Table) -> T,
    ) -> Result<Parsed<T>, Problem> {
        let given = field.fields().unwrap_or_default();
        let table = Table { outer: Some(field), given, notes: RefCell::default() };
        let value = declare(&table);
        let Notes { entries, first_wrong, first_missing, home_of, .. } = table.notes.take();
        // An unknown field is reported first, because a misspelled field also counts as missing.
        let known = Vec::from_iter(entries.iter().map(|entry| entry.name));
        if let Some(field) = table.given.iter().find(|field| !known.contains(&field.name)) {
            let (problem, home) = (field.unknown(&known), home_of.and_then(|of| of(field.name)));
            let hint = home.map(|home| format!("`{}` belongs {home}", field.name));
            return Err(Problem { hint: hint.or(problem.hint), ..problem });
        }
        let parsed = Parsed { value, setting: Setting::Table(entries.into()) };
        first_wrong.or(first_missing).map_or(Ok(parsed), Err)
    }

    /// What a table without any fields means.
    pub fn defaults<T>(declare: impl Fn(&Table) -> T) -> Parsed<T> {
        let blank = Table::default();
        let value = declare(&blank);
        Parsed { value, setting: Setting::Table(blank.notes.take().entries.into()) }
    }

    pub fn schema<T>(declare: impl Fn(&Table) -> T) -> Json {
        let schema = Some(json!({ "type": "object", "additionalProperties": false }));
        let blank =
            Table { notes: Notes { schema, ..Notes::default() }.into(), ..Table::default() };
        declare(&blank);
        blank.notes.take().schema.unwrap_or_default()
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
}

/// A field with its name and kind. Each method says what its absence means, and gives its value.
pub struct Declaration<'a, T> {
    pub table: &'a Table<'a>,
    pub name: &'static str,
    pub about: &'static str,
    pub kind: Kind<'a, T>,
}

impl<T> Declaration<'_, T> {
    /// For a field whose absence turns something off. `apply` reports its removal.
    pub fn optional(self) -> Option<T> {
        self.optional_or(None)
    }

    /// Like [`Self::optional`], for an expression whose absence has the effect of a constant.
    pub fn optional_like(self, constant: impl ToString) -> Option<T> {
        self.read(None, Setting::plain(constant), true)
    }

    /// Like [`Self::optional`], for a field that can inherit the value of another.
    pub fn optional_or(self, inherited: Option<T>) -> Option<T> {
        self.read(inherited.as_ref().map(&self.kind.show), Setting::Unset, true).or(inherited)
    }

    /// `example` is shown in the hint for a missing field.
    pub fn required(self, example: T) -> T {
        let value = self.read(None, Setting::Unset, false);
        if value.is_none() && self.kind.applies != Some(false) {
            self.table.report_missing(self.name, &(self.kind.show)(&example));
        }
        if let (Some(schema), None) = (&mut self.table.notes.borrow_mut().schema, self.kind.applies)
        {
            let earlier = schema["required"].as_array().into_iter().flatten().cloned();
            schema["required"] = earlier.chain([self.name.into()]).collect();
        }
        value.unwrap_or(example)
    }

    /// For a field with a fixed default, which the JSON Schema gives too.
    pub fn or(self, default: T) -> T {
        self.read(None, (self.kind.show)(&default), false).unwrap_or(default)
    }

    /// For a table that is in force even where the file leaves it out. See [`Table::defaults`].
    pub fn or_parsed(self, default: Parsed<T>) -> T {
        self.read(None, default.setting, false).unwrap_or(default.value)
    }

    /// For a field whose default depends on other fields.
    pub fn or_derived(self, default: T) -> T {
        self.read(Some((self.kind.show)(&default)), Setting::Unset, false).unwrap_or(default)
    }

    /// Reads and records the field. The value is `None` if the field is absent or wrong. The
    /// setting is then `derived`, or else `default`, and only `default` is in the JSON Schema.
    fn read(&self, derived: Option<Setting>, default: Setting, is_optional: bool) -> Option<T> {
        let Self { table, name, about, ref kind } = *self;
        let Notes { entries, first_wrong, schema, .. } = &mut *table.notes.borrow_mut();
        debug_assert!(entries.iter().all(|entry| entry.name != name), "`{name}` is declared twice");
        if let Some(schema) = schema {
            schema["properties"][name] = described((kind.schema)(), about);
            if let Some(default) = default.to_json() {
                schema["properties"][name]["default"] = default;
            }
        }
        let shorthand = table.outer.filter(|outer| entries.is_empty() && !outer.is_table());
        let parsed = shorthand.or(table.given(name)).map(&kind.parse);
        let parsed = parsed.and_then(|it| it.map_err(|it| first_wrong.get_or_insert(it)).ok());
        let (value, setting) = parsed.map(|it| (it.value, it.setting)).unzip();
        let setting = setting.or(derived);
        let is_turned_on = is_optional && setting.as_ref().is_some_and(Setting::is_set);
        let setting =
            if kind.applies == Some(false) { Setting::Unset } else { setting.unwrap_or(default) };
        entries.push(Entry { name, is_turned_on: is_turned_on && setting.is_set(), setting });
        value.filter(|_| is_turned_on || !is_optional)
    }
}
