use super::*;
use crate::config::tests::{function, parse, throttled};
use crate::model::{Headers, Time};

fn classify(config: &str, trigger: Trigger, body: &[u8]) -> Classification {
    let headers = &Headers::from_iter([("X-Tenant", "acme"), ("X-Cost", " 3 ")]);
    parse(config).classify(&Event { trigger, headers, body, at: Time::ZERO })
}

/// The verdict on an event for the one function that has these fields.
fn judge(fields: &str, body: impl AsRef<[u8]>) -> (Option<Verdict>, Notes) {
    let config = function(&format!("on = '*'\n{fields}"));
    let Classification { mut verdicts, notes } =
        classify(&config, Trigger::Event("e"), body.as_ref());
    (verdicts.pop(), notes)
}

fn run(key: &str, weight: u32, rank: Rank) -> Option<Verdict> {
    let line = LineId { function: "f".parse().unwrap(), key: key.into() };
    Some(Verdict::Run { line, rank, weight })
}

fn notes(filtered: u32, empty_keys: u32, failed_expressions: u32) -> Notes {
    Notes { filtered, empty_keys, failed_expressions }
}

#[track_caller]
fn assert_dead(verdict: Option<Verdict>, expected: DeadReason, cause: &str) {
    let Some(Verdict::Dead { reason, error, .. }) = verdict else { panic!("{cause}: {verdict:?}") };
    assert!(reason == expected && error.contains(cause), "{reason:?}: {error}");
    assert!(error.len() <= 300 && !error.contains(char::is_control), "{error:?}");
}

const PLAIN: Rank = Rank { exempt: false, priority: 0 };

#[test]
fn an_event_starts_each_matching_function_once() {
    let config = "
        functions.exact.on = ['a/b', 'é']
        functions.overlapping.on = ['a/*', 'a/b', 'a/b*']
        functions.any = { on = '*', if = 'event.name != \"quiet\"' }
        functions.direct.if = false";
    let cases = [
        (Trigger::Event("a/b"), "any exact overlapping"),
        (Trigger::Event("a/b.c"), "any overlapping"),
        (Trigger::Event("a/"), "any overlapping"),
        (Trigger::Event("A/b"), "any"),
        (Trigger::Event("aé"), "any"),
        (Trigger::Event("é"), "any exact"),
        (Trigger::Event("quiet"), ""),
        (Trigger::Start("direct"), "direct"),
    ];
    for (trigger, expected) in cases {
        let verdicts = classify(config, trigger, b"").verdicts;
        let started = verdicts.iter().map(|verdict| match verdict {
            Verdict::Run { line, .. } => line.function.as_str(),
            dead => panic!("{dead:?}"),
        });
        assert_eq!(Vec::from_iter(started).join(" "), expected, "{trigger:?}");
    }
}

#[test]
fn an_event_that_matches_nothing_is_dead() {
    let long = "é\n".repeat(1000);
    for (trigger, cause) in [
        (Trigger::Event("f"), "no function's `on` matches"),
        (Trigger::Event(&long), "no function's `on` matches"),
        (Trigger::Start("g"), "there is no function \"g\""),
    ] {
        let verdict = classify(&function(""), trigger, b"").verdicts.pop();
        assert_dead(verdict, DeadReason::Unmatched, cause);
    }
}

#[test]
fn any_value_makes_a_key() {
    let longest = "é".repeat(512);
    let keys = [
        ("42", "42"),
        ("42.0", "42"),
        ("4.2e1", "42"),
        ("\"42\"", "42"),
        ("-0.0", "0"),
        ("0.5", "0.5"),
        ("9007199254740993", "9007199254740993"),
        ("123456789012345678901234567891", "123456789012345678901234567891"),
        ("true", "true"),
        (r#""a.b *>\n\u00e9""#, "a.b *>\né"),
        (r#"{"b": [1.0, null], "a": "x"}"#, r#"{"a":"x","b":["1",null]}"#),
        (r#"["a", 42, true]"#, r#"["a","42","true"]"#),
        (r#"["a", "42", "true"]"#, r#"["a","42","true"]"#),
        (&format!("\"{longest}\""), &longest),
    ];
    for (json, key) in keys {
        let judged = judge(&throttled("key = 'event.data.k'"), format!(r#"{{"k": {json}}}"#));
        assert_eq!(judged, (run(key, 1, PLAIN), notes(0, 0, 0)), "{json}");
    }
}

#[test]
fn a_key_without_a_value_is_the_empty_key_and_is_counted() {
    for body in ["", "{}", "null", "[1]", "7", r#"{"k": null}"#, r#"{"k": ""}"#] {
        let judged = judge(&throttled("key = 'event.data.k'"), body);
        assert_eq!(judged, (run("", 1, PLAIN), notes(0, 1, 0)), "{body}");
    }
    let judged = judge(&throttled("key = 'event.data.k + 1'"), r#"{"k": "a"}"#);
    assert_eq!(judged, (run("", 1, PLAIN), notes(0, 1, 1)));
}

#[test]
fn a_key_past_one_kib_is_malformed() {
    for body in [format!("{:?}", "k".repeat(1025)), format!("{:?}", [0; 600])] {
        let (verdict, _) = judge(&throttled("key = 'event.data'"), body);
        assert_dead(verdict, DeadReason::Malformed, "longer than 1024 bytes");
    }
}

#[test]
fn a_weight_rounds_up() {
    let weights = [
        ("event.data", 100),
        ("event.data * 0", 0),
        ("event.data * 0.001", 1),
        ("event.data * 0.07", 7),
        ("event.data / 1000", 1),
        ("event.data / 3", 34),
        ("event.headers[\"x-cost\"]", 3),
    ];
    for (source, weight) in weights {
        let (verdict, _) = judge(&throttled(&format!("burst = 100, weight = '{source}'")), "100");
        assert_eq!(verdict, run("", weight, PLAIN), "{source}");
    }
}

#[test]
fn a_bad_weight_is_dead() {
    let fields = throttled("burst = 10, weight = 'event.data.w'");
    let cases = [
        ("{}", DeadReason::Malformed, "`w` is missing"),
        (r#"{"w": -0.1}"#, DeadReason::Malformed, "but is -0.1"),
        (r#"{"w": null}"#, DeadReason::Malformed, "but is null"),
        (r#"{"w": "NaN"}"#, DeadReason::Malformed, "must be a number"),
        (r#"{"w": 10.01}"#, DeadReason::Overweight, "11 can never fit"),
        (r#"{"w": 4294967297}"#, DeadReason::Overweight, "burst of 10"),
        (r#"{"w": 1e300}"#, DeadReason::Overweight, "burst of 10"),
    ];
    for (body, reason, cause) in cases {
        assert_dead(judge(&fields, body).0, reason, cause);
    }
}

#[test]
fn an_exempt_run_is_never_overweight() {
    let fields = throttled("weight = 'event.data'") + "\nexempt = true";
    assert_eq!(judge(&fields, "5").0, run("", 5, Rank { exempt: true, ..PLAIN }));
}

#[test]
fn a_failing_expression_takes_its_default_and_is_counted() {
    let ranked = |priority| run("", 1, Rank { priority, ..PLAIN });
    let cases = [
        ("if", "true", ranked(0), notes(0, 0, 0)),
        ("if", "false", None, notes(1, 0, 0)),
        ("if", "1", None, notes(1, 0, 1)),
        ("exempt", "true", run("", 1, Rank { exempt: true, ..PLAIN }), notes(0, 0, 0)),
        ("exempt", "\"yes\"", ranked(0), notes(0, 0, 1)),
        ("priority", "-2.6", ranked(-3), notes(0, 0, 0)),
        ("priority", "1e30", ranked(i64::MAX), notes(0, 0, 0)),
        ("priority", "[]", ranked(0), notes(0, 0, 1)),
    ];
    for (field, body, verdict, notes) in cases {
        assert_eq!(judge(&format!("{field} = 'event.data'"), body), (verdict, notes), "{field}");
    }
}

#[test]
fn a_bad_body_is_malformed_only_for_the_functions_that_read_it() {
    let config = format!(
        "functions.reader = {{ on = 'e', if = 'has(event.data.a) || true' }}\n{}\non = 'e'",
        function(&throttled("key = 'event.headers[\"x-tenant\"]'")),
    );
    let mut verdicts = classify(&config, Trigger::Event("e"), b"\x08\x96\x01").verdicts;
    assert_dead(verdicts.pop(), DeadReason::Malformed, "not valid JSON");
    assert_eq!(verdicts.pop(), run("acme", 1, PLAIN));
}
