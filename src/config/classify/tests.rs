use super::*;
use crate::config::tests::{function, parse, throttled};

fn classify(config: &str, trigger: Trigger, body: &[u8]) -> Classification {
    let headers = &Headers::from_iter([("X-Tenant", "acme"), ("X-Cost", " 3 ")]);
    let (config, event) = (parse(config), Event { trigger, headers, body, at: Time::ZERO });
    let classification = config.classify(&event);
    assert_eq!(config.count_verdicts(&event), classification.verdicts.len());
    classification
}

/// `filtered`, `empty_keys` and `failed_expressions`.
type Counts = [u32; 3];

/// `$` stands for `event.data`.
fn expand(text: &str) -> String {
    text.replace('$', "event.data")
}

/// What the one function that has these fields makes of an event.
fn classify_one(fields: &str, body: impl AsRef<[u8]>) -> Classification {
    let limit = "[limits.daily]\nlimit = 1\nperiod = 1";
    let config = function(&expand(&format!("on = '*'\n{fields}\n{limit}")));
    classify(&config, Trigger::Event("e"), body.as_ref())
}

fn judge(fields: &str, body: impl AsRef<[u8]>) -> (Option<Verdict>, Counts) {
    let Classification { mut verdicts, notes } = classify_one(fields, body);
    (verdicts.pop(), [notes.filtered, notes.empty_keys, notes.failed_expressions])
}

fn run(key: &str, weight: u32, rank: Rank) -> Option<Verdict> {
    let line = LineId { function: "f".parse().unwrap(), key: key.into() };
    Some(Verdict::Run { line, rank, weight, extras: Default::default(), label: None })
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
        assert_eq!(judged, (run(key, 1, PLAIN), [0, 0, 0]), "{json}");
    }
}

#[test]
fn a_key_without_a_value_is_the_empty_key_and_is_counted() {
    for body in ["", "{}", "null", "[1]", "7", r#"{"k": null}"#, r#"{"k": ""}"#] {
        let judged = judge(&throttled("key = 'event.data.k'"), body);
        assert_eq!(judged, (run("", 1, PLAIN), [0, 1, 0]), "{body}");
    }
    let judged = judge(&throttled("key = 'event.data.k * 2'"), r#"{"k": "a"}"#);
    assert_eq!(judged, (run("", 1, PLAIN), [0, 1, 1]));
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
        ("1.1 * event.data", 110),
        ("(1000.1 - 1000) * event.data", 10),
        ("0.3 - 0.1 - 0.2", 0),
        ("event.data + 0.000001", 101),
        ("event.data / 1000", 1),
        ("event.data / 3", 34),
        ("event.headers[\"x-cost\"]", 3),
    ];
    for (source, weight) in weights {
        let (verdict, _) = judge(&throttled(&format!("burst = 200, weight = '{source}'")), "100");
        assert_eq!(verdict, run("", weight, PLAIN), "{source}");
    }
}

#[test]
fn a_bad_weight_is_dead() {
    let fields = throttled("burst = 10, weight = 'event.data.w'");
    let cases = [
        ("{}", DeadReason::Malformed, "`throttle.weight` failed: `event.data.w` is missing"),
        (r#"{"w": -0.1}"#, DeadReason::Malformed, "is negative"),
        (r#"{"w": null}"#, DeadReason::Malformed, "is null"),
        (r#"{"w": "NaN"}"#, DeadReason::Malformed, "is a string, not a number"),
        (r#"{"w": 4294967297}"#, DeadReason::Overweight, "burst of 10"),
        (r#"{"w": 1e300}"#, DeadReason::Overweight, "burst of 10"),
    ];
    for (body, reason, cause) in cases {
        assert_dead(judge(&fields, body).0, reason, cause);
    }
    // The key may have an override, which only its line knows.
    assert_eq!(judge(&fields, r#"{"w": 10.01}"#).0, run("", 11, Rank::default()));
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
        ("if = '$'", "true", ranked(0), [0, 0, 0]),
        ("if = '$'", "false", None, [1, 0, 0]),
        ("exempt = '$'", "true", run("", 1, Rank { exempt: true, ..PLAIN }), [0, 0, 0]),
        ("exempt = '$'", "\"yes\"", ranked(0), [0, 0, 1]),
        ("priority = '$'", "-2.6", ranked(-3), [0, 0, 0]),
        ("priority = '$'", "1e30", ranked(i64::MAX), [0, 0, 0]),
        ("priority = '$'", "9007199254740993", ranked(9_007_199_254_740_993), [0, 0, 0]),
        ("priority = '$'", "\"-9223372036854775807\"", ranked(-i64::MAX), [0, 0, 0]),
        ("priority = '-$.ms'", r#"{"ms": 1900000000001}"#, ranked(-1_900_000_000_001), [0, 0, 0]),
        ("priority = '$'", "[]", ranked(0), [0, 0, 1]),
    ];
    for (field, body, verdict, notes) in cases {
        assert_eq!(judge(field, body), (verdict, notes), "{field}");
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

#[test]
fn a_failing_if_that_is_false_with_nulls_is_only_counted() {
    for condition in [
        r#"$.plan == "pro""#,
        r#"$.user.plan in ["pro", "team"]"#,
        r#"$.n > 5 && $.plan == "pro""#,
        r#"$.items[0].kind == "a" || event.headers["X-Plan"] == "pro""#,
        r#"has($.plan) || $.plan != null"#,
    ] {
        assert_eq!(judge(&format!("if = '{condition}'"), "{}"), (None, [1, 0, 1]));
    }
}

#[test]
fn any_other_failing_if_leaves_a_dead_letter_that_names_the_field() {
    for (condition, body, cause) in [
        (r#"$.plan != "test""#, "{}", "`if` failed: `event.data.plan` is missing"),
        ("$.plan == null", "{}", "`event.data.plan` is missing"),
        ("$.n > 5", "{}", "`event.data.n` is missing"),
        ("$.n > 5", r#"{"n": "7"}"#, "`event.data.n`: `>` does not apply to string and number"),
        ("$.on", r#"{"on": 1}"#, "`event.data.on` is a number, not true or false"),
    ] {
        let (verdict, counts) = judge(&format!("if = '{condition}'"), body);
        assert_dead(verdict, DeadReason::Malformed, cause);
        assert_eq!(counts, [0, 0, 1]);
    }
}

#[test]
fn a_key_joins_text_with_numbers_and_takes_defaults() {
    let body = r#"{"org": "north", "n": 1, "half": 0.5, "zero": 0, "blank": "", "none": null}"#;
    for (source, key) in [
        (r#"$.org + ":" + $.n"#, "north:1"),
        (r#"$.n + 1 + ":" + $.half"#, "2:0.5"),
        ("$.org || $.n", "north"),
        ("$.absent || $.blank || $.none || [] || $.n", "1"),
        ("$.zero || $.org", "0"),
        (r#"fold($.none) || event.headers["X-Tenant"]"#, "acme"),
        (r#"($.absent || "all") + $.n"#, "all1"),
        (r#"$.n > 1 || $.org == "north" ? "a" : "b""#, "a"),
        (r#"$.n > 1 || $.org == "south""#, "false"),
    ] {
        let judged = judge(&throttled(&format!("key = '{source}'")), body);
        assert_eq!(judged, (run(key, 1, PLAIN), [0, 0, 0]), "{source}");
    }
}

#[test]
fn a_failure_of_any_setting_is_reported() {
    let of_limit = |field| format!("limits = [{{ name = 'daily', {field} = '$.x' }}]");
    for (fields, setting) in [
        ("if = '$.x'".into(), "if"),
        ("priority = '$.x'".into(), "priority"),
        ("exempt = '$.x'".into(), "exempt"),
        (throttled("key = '$.x'"), "throttle.key"),
        (throttled("weight = '$.x'"), "throttle.weight"),
        (of_limit("partition"), "limits.daily.partition"),
        (of_limit("tier"), "limits.daily.tier"),
        (of_limit("weight"), "limits.daily.weight"),
    ] {
        for (body, cause) in [
            ("{}", "`$.x` is missing"),
            (r#"{"x": null}"#, "`$.x` is null"),
            ("{", "`$.x`: the body is not valid JSON or MessagePack"),
        ] {
            let (function, setting) = ("f".parse().unwrap(), setting.into());
            let expected = ExpressionFailure { function, setting, cause: expand(cause) };
            assert_eq!(classify_one(&fields, body).notes.failures, [expected]);
        }
    }
}

#[test]
fn a_cause_names_the_field_and_never_its_value() {
    let body = r#"{"s": "secret", "n": 0, "m": {}, "items": [{"id": "secret"}]}"#;
    for (source, cause) in [
        ("$.m[$.s]", "`$.m[$.s]` is missing"),
        (r#"{"pro": 1}[$.s]"#, "`$.s`: a lookup finds nothing"),
        (r#"event.headers["X-Key"]"#, r#"`event.headers["X-Key"]` is missing"#),
        ("$.items[0].cost", "`$.items[0].cost` is missing"),
        ("$.items.map(i, i.cost)", "`$.items[*].cost` is missing"),
        ("$.s + int($.s)", "`$.s`: `int` cannot convert the value"),
        ("$.s * $.n", "`$.s`, `$.n`: `*` does not apply to string and number"),
        ("1 / $.n", "`$.n`: division by zero"),
        ("event.time.getHours($.s)", "`event.time`, `$.s`: there is no such time zone"),
        ("ipPrefix($.s, 32, 64)", "`$.s`: `ipPrefix` takes one IP address"),
        ("$.s ? 1 : 2", "`$.s`: a string is neither true nor false"),
        ("$.absent || $.m.other", "`$.m.other` is missing"),
    ] {
        let notes = classify_one(&throttled(&format!("key = '{source}'")), body).notes;
        assert_eq!(notes.failures[0].cause, expand(cause));
    }
    let long = format!("key = 'event.data.{}'", "long".repeat(900));
    let cause = &classify_one(&throttled(&long), "{}").notes.failures[0].cause;
    assert!(cause.len() < 100 && cause.ends_with("is missing"), "{cause}");
}

#[test]
fn the_functions_for_which_an_event_has_no_steps_left_share_one_letter() {
    let filter =
        |n| format!("[functions.f{n}]\non = 'e'\nif = 'event.data.l.exists(x, x == {n})'\n");
    let config = String::from_iter((0..300).map(filter));
    let with_items = |count| {
        let body = serde_json::json!({ "l": vec![7; count] }).to_string();
        classify(&config, Trigger::Event("e"), body.as_bytes())
    };
    let Classification { verdicts, notes } = with_items(500);
    assert_eq!((verdicts.len(), notes.filtered), (1, 299));

    let Classification { mut verdicts, notes } = with_items(15_000);
    assert!(notes.steps < MAX_EVENT_STEPS + MAX_EVENT_STEPS / 5, "{}", notes.steps);
    // The filter of f7 ends at the first item.
    assert!(matches!(verdicts[..], [Verdict::Run { .. }, Verdict::Dead { function: None, .. }]));
    assert_eq!(notes.failures, []);
    assert_dead(verdicts.pop(), DeadReason::Malformed, "more than 1000000 steps together");
}
