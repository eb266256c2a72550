use serde_json::json;

use super::kinds::{count, flag, subtable};
use super::*;
use crate::config::tests::parse;
use crate::config::{json_schema, source};

/// A file that only these tests declare, with one table inside another.
fn sample(table: &Table) -> (u32, Option<bool>) {
    let inner = |table: &Table| {
        fields! { table;
            /// A switch.
            on: flag() => optional();
        }
        on
    };
    let outer = move |table: &Table| {
        fields! { table;
            /// A size.
            size: count(9_u32) => or(3);
            /// A table.
            inner: subtable(inner) => optional().flatten();
        }
        (size, inner)
    };
    Declaration { table, name: "outer", about: "", kind: subtable(outer) }
        .or_parsed(Table::defaults(outer))
}

fn settings(text: &str) -> Settings {
    let parsed = source::parse(text, "sample.toml", |root| Table::parse(root, sample));
    Settings::of_file(&parsed.unwrap().setting)
}

#[test]
fn a_declared_field_is_printed_compared_and_described() {
    let (blank, full) = (settings(""), settings("outer = { size = 4, inner.on = 'TRUE' }"));
    assert_eq!(full.to_string(), "[outer]\nsize = 4\ninner.on = true\n");
    assert_eq!(full.changes_from(&blank), ["outer.size: 3 -> 4", "outer.inner.on: unset -> true"]);
    assert!(blank.lacks_part_of(&full) && !full.lacks_part_of(&blank));
    let size = &Table::schema(sample)["properties"]["outer"]["properties"]["size"];
    assert_eq!([&size["default"], &size["maximum"]], [3, 9]);
}

#[test]
fn a_table_with_nothing_set_differs_from_no_table() {
    let empty = settings("outer.inner = {}");
    assert_eq!(empty.to_string(), "[outer]\nsize = 3\ninner = {}\n");
    assert_eq!(empty.changes_from(&settings("")), ["outer.inner: unset -> {}"]);
}

#[test]
fn the_schema_states_only_what_holds_for_every_algorithm() {
    let limit = &json_schema()["properties"]["limits"]["additionalProperties"];
    assert_eq!(limit["required"], json!(["limit"]));
    assert_eq!(limit["properties"]["burst"].get("default"), None);
}

const WHOLE: &str = "
    functions.f = { on = ['a', 'b'], if = 'event.data.ok', limits = ['l', 'm'], worker = {} }
    functions.g = { max_wait = 9 }
    functions.h.worker = { max_duration = 3 }
    limits.l = { limit = 5, period = 1, tiers = { pro.limit = 7, max.limit = 8 }, exempt = ['x', 'y'] }
    limits.m = { limit = 6, period = 1 }
    limits.n = { limit = 2, period = 2 }
    storage.dead_max_bytes = '1 GB'
";

#[test]
fn whatever_is_left_out_is_a_removal_and_nothing_that_is_added_or_changed() {
    let whole = parse(WHOLE);
    for part in [
        ", 'b'",
        "if = 'event.data.ok',",
        ", 'm'",
        ", worker = {}",
        "functions.g = { max_wait = 9 }",
        "max_wait = 9",
        "max_duration = 3",
        ", max.limit = 8",
        ", 'y'",
        "limits.n = { limit = 2, period = 2 }",
        "storage.dead_max_bytes = '1 GB'",
    ] {
        let less = parse(&WHOLE.replace(part, ""));
        assert!(less.lacks_part_of(&whole) && !whole.lacks_part_of(&less), "{part}");
    }
    assert!(!parse(&WHOLE.replace('5', "4").replace(".ok", ".yes")).lacks_part_of(&whole));
}
