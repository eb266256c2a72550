use std::fs;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::{FunctionName, OnFailure, OverLimit, Policy, Rate, RunId, WorkerPolicy};

const EVERY_FIELD: &str = r#"
[functions.chat]
on = ["ai/chat.*", "é"]
if = 'event.data.plan != "test"'
throttle = { limit = 60, period = "1m", burst = 10, key = "event.data.k", weight = "event.data.w" }
priority = """event.data.plan == "pro" // it's paid for
    ? 10 : -1"""
exempt = "event.data.k == 'internal'"
over_limit = "reject"
max_wait = "1.5s"
max_waiting = 100000
label = "event.data.campaign"
history = "7d"

[functions.chat.worker]
concurrency = 4
timeout = "2m"
attempts = 7
backoff = 0
max_in_flight = 9
max_duration = 600
ordered = true
on_failure = "Pause"
max_backoff = "10m"
give_up_after = "3d"
accept_within = 2

[storage]
runs_max_age = "1h"
dead_max_age = "60d"
duplicate_window = 10
events_max_bytes = "10 GiB"
waiting_max_bytes = "512MB"
runs_max_bytes = 5000001
dead_max_bytes = "4mib"
history_max_bytes = "8 MiB"
"#;

#[track_caller]
pub(super) fn parse(text: &str) -> Config {
    Config::parse(text, "weir.toml").unwrap_or_else(|error| panic!("{error}"))
}

#[track_caller]
pub(super) fn refusal(text: &str) -> String {
    Config::parse(text, "weir.toml").expect_err(text).to_string()
}

/// A file with the one function `f`.
pub(super) fn function(fields: &str) -> String {
    format!("[functions.f]\n{fields}")
}

pub(super) fn throttled(more: &str) -> String {
    format!("throttle = {{ limit = 1, period = 1, {more} }}")
}

pub(super) fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

#[test]
fn every_field_is_read() {
    let config = parse(EVERY_FIELD);
    let policy = Policy {
        limited: false,
        history: Some(Duration::from_hours(7 * 24)),
        adaptive: None,
        rate: Some(Rate { limit: 60, period: Duration::from_mins(1), burst: 10 }),
        over_limit: OverLimit::Reject,
        max_wait: Some(Duration::from_millis(1500)),
        max_waiting: Some(100_000),
        worker: Some(WorkerPolicy {
            concurrency: Some(4),
            timeout: Duration::from_mins(2),
            attempts: 7,
            backoff: Duration::ZERO,
            max_in_flight: 9,
            max_duration: Some(Duration::from_secs(600)),
            ordered: true,
            on_failure: OnFailure::Pause,
            max_backoff: Duration::from_mins(10),
            give_up_after: Some(Duration::from_hours(72)),
            accept_within: Some(Duration::from_secs(2)),
            is_http: false,
        }),
    };
    let storage = Storage {
        runs_max_age: Duration::from_hours(1),
        dead_max_age: Duration::from_hours(60 * 24),
        duplicate_window: Duration::from_secs(10),
        events_max_bytes: Some(10 << 30),
        waiting_max_bytes: Some(512_000_000),
        runs_max_bytes: Some(5_000_001),
        dead_max_bytes: Some(4 << 20),
        history_max_bytes: Some(8 << 20),
        history_max_age: policy.history,
    };
    assert_eq!((config.functions["chat"].policy, config.storage), (policy, storage));
}

#[test]
fn the_printed_form_reads_back_the_same() {
    let odd_text = function(r#"if = "event.name == \"'''\t\u007f\u202e\\\\\"""#);
    for text in ["", EVERY_FIELD, &odd_text, &function("worker = {}\npriority = -3")] {
        let config = parse(text);
        let again = parse(&config.to_string());
        assert_eq!(again.changes_from(&config), [""; 0]);
        assert_eq!(again.to_string(), config.to_string());
    }
}

#[test]
fn the_default_duplicate_window_shrinks_to_fit_a_short_age() {
    let storage = parse("storage.dead_max_age = 30").storage;
    assert_eq!(storage.duplicate_window, Duration::from_secs(30));
}

#[test]
fn other_spellings_are_no_change() {
    let spellings = [
        ("", "on = []\nif = true\npriority = 0\nexempt = 'false'\nover_limit = 'Delay'"),
        ("on = ['b', 'a', 'a']", "on = ['a', 'b']"),
        ("on = ['ab', 'a', 'a*', 'a!', 'ab*']", "on = 'a*'"),
        ("max_wait = 90", "max_wait = '1.5 Minutes'"),
        ("max_waiting = 1_000", "max_waiting = '1000'"),
        ("max_waiting = 1e3", "max_waiting = 0x3e8"),
        ("priority = 2.2", "priority = '2'"),
        ("worker = {}", "worker.attempts = 4"),
        ("if = 'event.data.a.all(x, x==\"b\")'", "if = \"event['data']['a'].all(y, (y == 'b'))\""),
        (&throttled("burst = 1"), &throttled("key = '', weight = 0.5")),
        (&throttled("key = 'null'"), "[functions.f.throttle]\nperiod = '1s'\nlimit = 1.0"),
    ];
    for (one, other) in spellings {
        let changes = parse(&function(one)).changes_from(&parse(&function(other)));
        assert_eq!(changes, [""; 0], "{one}");
    }
}

#[test]
fn each_field_that_differs_is_one_change() {
    let edits = [
        ("chat.*", "chat", r#"on: ["ai/chat.*", "é"] -> ["ai/chat", "é"]"#),
        ("!=", "==", "if: "),
        ("limit = 60", "limit = 61", "functions.chat.throttle.limit: 60 -> 61"),
        ("\"1m\"", "61", r#"period: "1m" -> "61s""#),
        ("burst = 10,", "", "burst: 10 -> 1"),
        ("key = \"event.data.k\",", "", r#"key: "event.data.k" -> unset"#),
        ("data.w", "data.x", "weight: "),
        ("? 10", "? 11", "priority: "),
        ("internal", "Internal", "exempt: "),
        ("reject", "delay", "over_limit: "),
        ("1.5s", "1.6s", "max_wait: "),
        ("100000", "1", "max_waiting: "),
        ("concurrency = 4", "", "concurrency: "),
        ("\"2m\"", "9", "timeout: "),
        ("= 7", "= 8", "attempts: "),
        ("backoff = 0", "", "backoff: "),
        ("= 9", "= 8", "max_in_flight: "),
        ("= 600", "= 601", "max_duration: "),
        ("campaign", "batch", "label: "),
        ("7d", "8d", "history: "),
        ("= true", "= false", "ordered: "),
        ("Pause", "dead", "on_failure: "),
        ("10m", "11m", "max_backoff: "),
        ("3d", "4d", "give_up_after: "),
        ("within = 2", "within = 3", "accept_within: "),
        ("8 MiB", "9 MiB", "history_max_bytes: "),
        ("1h", "2h", "storage.runs_max_age: "),
        ("60d", "61d", "dead_max_age: "),
        ("window = 10", "window = 11", "duplicate_window: "),
        ("GiB", "GB", r#"events_max_bytes: "10 GiB" -> "10 GB""#),
        ("512", "513", "waiting_max_bytes: "),
        ("5000001", "5000002", "runs_max_bytes: "),
        ("4mib", "5mib", "dead_max_bytes: "),
        ("[storage]", "[functions.g]\n[storage]", "functions.g: added"),
    ];
    let old = parse(EVERY_FIELD);
    for (from, to, expected) in edits {
        let changes = parse(&EVERY_FIELD.replace(from, to)).changes_from(&old);
        assert!(matches!(&changes[..], [one] if one.contains(expected)), "{from}: {changes:?}");
    }
    assert_eq!(parse("").changes_from(&parse(&function(""))), ["functions.f: removed"]);
}

#[test]
fn an_error_points_at_its_place_within_an_expression() {
    let report = "\
weir.toml:2:23: `functions.f.if`: unknown name `evnt`
     2 | if = '\"é\" == \"üüü\" && evnt.data.a'
       |                       ^
  hint: did you mean `event`?";
    assert_eq!(refusal(&function(r#"if = '"é" == "üüü" && evnt.data.a'"#)), report);
}

#[test]
fn a_mistake_in_a_function_has_a_line_a_cause_and_a_hint() {
    let mistakes = [
        ("throtle = {}", "unknown field `functions.f.throtle`", "did you mean `throttle`?"),
        ("burst = 2", "unknown field", "belongs inside a function's throttle"),
        ("timeout = 5", "unknown field", "belongs inside a function's worker = {"),
        ("tier = 'a'", "unknown field", "belongs inside a function's limits = [{"),
        ("pool = 'a'", "unknown field", "belongs under [limits.<name>]"),
        ("worker.max_wait = 5", "unknown field", "belongs directly under [functions.<name>]"),
        (&throttled("weight = 2, burst = 'many'"), "a whole number", "burst = 10"),
        ("limits = ['api']", "there is no such limit", "define it under [limits.api]"),
        ("throttle = 5", "must be a table", "[functions.f.throttle]"),
        ("throttle = { period = 1 }", "has no `limit`", "limit = 10"),
        ("throttle = { limit = 1 }", "has no `period`", "period = "),
        ("throttle.limit = 0", "from 1 to 1000000000", "limit = 10"),
        ("throttle.limit = 1.5", "a whole number", "limit = 10"),
        ("throttle.burst = -1", "a whole number", "burst = 10"),
        ("throttle.period = '999ms'", "from 1s to 7d", r#"period = "1s""#),
        ("throttle.period = '8d'", "but is 8d", r#"period = "7d""#),
        ("throttle.period = nan", "must be a duration", "90s"),
        ("throttle.period = 5s", "invalid TOML", "in quotes"),
        (&throttled("weight = -1"), "0 or more", "leave it out"),
        (&throttled("weight = 1.5"), "more than the burst of 1", "raise `burst` to 2"),
        (&throttled("key = 'user'"), "unknown name `user`", "`event.data.user`"),
        (&throttled("key = 'data.user'"), "unknown name `data`", "`event.data`"),
        (&throttled("key = 'event.user'"), "an event has no `user`", "`event.data.user`"),
        (&throttled("key = 'event.headers.X-Id'"), "unknown name `Id`", "goes in brackets"),
        (&throttled(&format!("key = '{:?}'", "k".repeat(1025))), "1024 bytes", "leave it out"),
        ("on = 'a*b'", "only at its end", "user/*"),
        ("on = 'a.>'", "not `>`", "user/*"),
        ("on = 'a, b'", "several names go in a list", "user/*"),
        ("on = ['a', 5]", "must be text", "on = "),
        ("on = “a”", "invalid TOML", "straight quotes"),
        ("if = 'event.name == “a”'", "invalid expression", "straight quotes"),
        ("if = 'true\u{a0}|| false'", "invalid expression", "special space"),
        ("if = ' '", "is empty", "leave the field out"),
        (&throttled("weight = ''"), "is empty", "leave the field out"),
        ("if = 1", "must give true or false", "a comparison"),
        ("if = 'event.name = \"a\"'", "invalid expression", "=="),
        ("if = 'len(event.name) > 1'", "unknown function `len`", "`size`"),
        ("if = 'event.name.startswith(\"a\")'", "unknown function", "`startsWith`"),
        ("if = 'event.name.contains()'", "wrong number of arguments", "text.contains(part)"),
        ("if = 'event.name.matches(\"(\")'", "invalid pattern: unclosed group", "RE2"),
        ("if = 'event.name.matches(event.id)'", "must be text in quotes", "`contains`"),
        ("priority = '\"high\"'", "must give a number", "higher goes first"),
        ("over_limit = 'drop'", "cannot be \"drop\"", "`delay`, `reject`"),
        ("max_waiting = 0", "a whole number", "max_waiting = 10"),
        ("worker.attempts = 0", "a whole number", "attempts = 10"),
    ];
    for (fields, cause, hint) in mistakes {
        assert_report(&refusal(&function(fields)), 2, cause, hint);
    }
}

#[test]
fn the_hint_for_an_impossible_rate_never_names_another() {
    for (rate, hint) in [
        ("limit = 0.5, period = '1s'", r#"limit = 1, period = "2s""#),
        ("limit = 1, period = '500ms'", r#"limit = 2, period = "1s""#),
        ("period = '300ms', limit = '2.5'", r#"limit = 25, period = "3s""#),
        ("limit = 800, period = '400d'", r#"limit = 1, period = "12h""#),
        ("limit = 1, period = '400d'", "gives exactly that rate"),
        ("limit = 1e-9, period = '1s'", "gives exactly that rate"),
    ] {
        for table in ["functions.f.throttle", "limits.l"] {
            assert_report(&refusal(&format!("{table} = {{ {rate} }}")), 1, "must be", hint);
        }
    }
}

#[test]
fn a_mistake_elsewhere_has_a_line_a_cause_and_a_hint() {
    let mistakes = [
        ("```toml", 1, "invalid TOML", "backticks"),
        ("[\0s\0]\0", 1, "invalid TOML", "save the file as UTF-8"),
        ("[function.f]", 1, "unknown field `function`", "`functions`"),
        ("[functions.'a/b']", 1, "not a valid function name", "goes in `on`"),
        ("[functions.f]\n[functions.f]", 2, "duplicate", "once"),
        ("\n[limits.api]", 2, "has no `limit`", "add one"),
        ("[defaults]\nlimit = []", 2, "unknown field", "did you mean `limits`?"),
        ("storage.duplicate_window = 9", 1, "from 10s to 1h", "10s"),
        ("storage.duplicate_window = '61m'", 1, "from 10s to 1h", "1h"),
        ("[storage]\nduplicate_window = 61\nruns_max_age = 60", 2, "cannot be longer", "1m"),
        ("storage.dead_max_bytes = 100", 1, "at least 4 MiB", "512MB"),
    ];
    for (text, line, cause, hint) in mistakes {
        assert_report(&refusal(text), line, cause, hint);
    }
}

#[track_caller]
pub(super) fn assert_report(report: &str, line: usize, cause: &str, hint: &str) {
    let [first, _, caret, last] = Vec::from_iter(report.lines())[..] else { panic!("{report}") };
    assert!(first.starts_with(&format!("weir.toml:{line}:")) && first.contains(cause), "{report}");
    assert!(caret.ends_with('^') && last.contains(hint), "{report}");
}

#[test]
fn names_that_would_share_run_ids_are_refused() {
    let mut seen = std::collections::HashMap::new();
    let clash = (0..1_000_000).find_map(|n| {
        let name: FunctionName = format!("f{n}").parse().unwrap();
        Some((seen.insert(RunId::function_tag(&name), name.clone())?, name))
    });
    let (one, other) = clash.unwrap();
    let report = refusal(&format!("[functions.{one}]\n[functions.{other}]"));
    assert_report(&report, 2, "would share run ids", "rename");
}

#[test]
fn a_file_has_at_most_a_hundred_patterns() {
    let functions = |count| {
        String::from_iter((0..count).map(|n| format!("functions.f{n}.if = \"''.matches('a')\"\n")))
    };
    assert_eq!(parse(&functions(100)).functions.len(), 100);
    assert_report(&refusal(&functions(101)), 101, "more than 100 patterns", "startsWith");
}

fn read(bytes: &[u8]) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    read_text(file.path()).map_err(|error| error.to_string())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", EVERY_FIELD.replace('\n', line_end));
            let utf16 =
                |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            assert_eq!(read(text.as_bytes()).as_deref(), Ok(EVERY_FIELD));
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                // Only its byte order mark says that a file is UTF-16.
                assert_eq!(read(&bytes).as_deref() == Ok(EVERY_FIELD), !mark.is_empty());
            }
        }
    }
}

#[test]
fn a_file_that_is_not_text_or_too_large_is_refused() {
    let largest = "#".repeat(256 * 1024);
    assert!(parse(&read(largest.as_bytes()).unwrap()).functions.is_empty());
    let too_large = largest + "#";
    assert!(refusal(&too_large).contains("larger than 256 KiB"));
    for (bytes, cause) in [
        (too_large.as_bytes(), "larger than 256 KiB"),
        (b"\n# caf\xe9", ":2:6: this is not UTF-8"),
        (b"\xff\xfe#\0#", ":1:2: this is not UTF-16LE"),
    ] {
        let report = read(bytes).unwrap_err();
        assert!(report.contains(cause), "{report}");
    }
}

#[test]
fn the_manuals_examples_are_valid() {
    let manual = include_str!("../../docs/configuration.md").replace('\r', "");
    let blocks = manual.split("```toml\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let changes = Vec::from_iter(blocks.map(|block| parse(block).changes_from(&parse(""))));
    assert!(!changes.is_empty() && !changes.contains(&Vec::new()), "{changes:?}");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_file_is_read_or_explained(
        at in 0..EVERY_FIELD.len(),
        lost in 0..4_usize,
        added in r#"[]\[{}()"'\\.,=?*#\n0é\x1b-]{0,3}"#,
    ) {
        let [start, end] = [at, at + lost].map(|at| EVERY_FIELD.floor_char_boundary(at));
        let text = [&EVERY_FIELD[..start], &added, &EVERY_FIELD[end..]].concat();
        match Config::parse(&text, "weir.toml") {
            Ok(config) => assert_eq!(parse(&config.to_string()).changes_from(&config), [""; 0]),
            Err(error) => {
                let report = error.to_string();
                assert!(report.contains("^\n  hint: ") && !report.contains('\x1b'), "{report}");
            }
        }
    }
}

#[test]
fn a_worker_whose_settings_contradict_each_other_is_refused_with_the_reason() {
    for (fields, cause) in [
        ("backoff = 10, max_backoff = 9", "cannot be shorter than `backoff`"),
        ("accept_within = 31", "cannot be longer than `timeout`"),
        ("accept_within = 1, url = 'http://a'", "cannot go with `url`"),
        ("url = 'a.internal/run'", "an http or https URL"),
        ("url = 'file:///etc/passwd'", "an http or https URL"),
        ("url = 'http://ann:secret@a'", "cannot hold a user or a password"),
        ("on_failure = 'paus'", "pause"),
    ] {
        let refusal = refusal(&function(&format!("worker = {{ {fields} }}")));
        assert!(refusal.contains(cause), "{refusal}");
    }
    let slow = parse(&function("worker = { backoff = '2h', url = ' HTTP://App.Internal ' }"));
    let slow = &slow.functions["f"];
    assert_eq!(slow.policy.worker.unwrap().max_backoff, Duration::from_hours(2));
    assert_eq!(slow.url.as_ref().unwrap().as_str(), "http://app.internal/");
}
