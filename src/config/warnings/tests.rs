use crate::config::tests::{function, parse, throttled};

/// `$` stands for `event.data`, here and in the result.
fn warnings(text: &str) -> Vec<String> {
    let warnings = parse(&text.replace('$', "event.data")).warnings();
    warnings.iter().map(|warning| warning.replace("event.data", "$")).collect()
}

fn of_key(source: &str) -> Vec<String> {
    warnings(&function(&throttled(&format!("key = '{source}'"))))
}

#[test]
fn an_operation_that_always_fails_is_found() {
    for (source, cause) in [
        ("1 / 0", "division by zero"),
        ("$.n % (1 - 1)", "`$.n`: division by zero"),
        (r#"$.a ? int("x") : 1"#, "`int` cannot convert"),
        ("timestamp(event.ts)", "takes seconds, not milliseconds; `event.time`"),
        ("timestamp(event.ts + 500).getHours()", "takes seconds"),
        (r#"event.time.getHours("Europe/Pariss")"#, "no such time zone"),
        ("$.at.getHours()", "`$.at`: `getHours` does not apply to data"),
        ("event.ts.getHours()", "`getHours` does not apply to number"),
        ("event.name.tenant", "`event.name`: a string has no items"),
        (r#"event.headers["X-Cost"] * 2"#, "`*` does not apply to string and number"),
        (r#"event.headers["X-Id"] == 7"#, "string and number are never equal"),
        ("event.time > event.ts", "`>` does not apply to timestamp and number"),
        ("ipPrefix($.ip, 64, 32)", "0 to 32 bits for IPv4"),
        (r#"{"a": $.x, "a": $.y}"#, "the same key twice"),
        ("$.items.filter(i, size(i))", "a number is neither true nor false"),
        (r#"event.ts.matches("1")"#, "`matches` does not apply to number"),
    ] {
        let [warning] = &of_key(source)[..] else { panic!("{source}") };
        assert!(warning.starts_with("`functions.f.throttle.key` can never work: "), "{warning}");
        assert!(warning.contains(cause), "{warning}");
    }
}

#[test]
fn what_some_event_can_satisfy_is_left_alone() {
    for source in [
        r#"$.org + ":" + $.n + event.ts"#,
        r#"event.headers["X-Key"] || $.user || "anonymous""#,
        "timestamp(event.ts / 1000).getHours($.zone)",
        r#"event.time - timestamp($.at) > duration("1h")"#,
        r#"{"a": 1}.?b.orValue($.n) / $.m"#,
        "$.items.map(i, [1, 2].map(j, i.n * j))",
        "math.least([event.time, timestamp($.at)]).getHours()",
        r#"event.headers["X-Key"] != null"#,
        "has(event.id) && $.plan != null && type($.n) == int",
        "ipPrefix($.ip, $.bits, 64).substring(3, 20)",
    ] {
        assert_eq!(of_key(source), [""; 0], "{source}");
    }
}

#[test]
fn a_result_that_its_setting_cannot_use_is_found() {
    let text = r#"
        limits.daily = { limit = 5, period = 1 }
        defaults.limits = [{ name = "daily", weight = "2 * 3" }]
        functions.f = { if = "size($)", priority = "event.time", exempt = "$.vip || 0" }
        functions.g.throttle = { limit = 1, period = 1, weight = "1 - 2" }
        functions.g.limits = [{ name = "daily", partition = "$.t", weight = "$.n > 1" }]"#;
    let expected = [
        "`defaults.limits.daily.weight`: the result is 6, and at most 1 can fit",
        "`functions.f.if`: `$`: the result is a number, not true or false",
        "`functions.f.priority`: `event.time` is a timestamp, not a number",
        "`functions.f.exempt`: a number is neither true nor false",
        "`functions.g.throttle.weight`: the result is negative",
        "`functions.g.limits.daily.weight`: `$.n`: the result is a bool, not a number",
    ];
    assert_eq!(warnings(text), expected.map(|it| it.replacen(':', " can never work:", 1)));
}

#[test]
fn there_are_at_most_a_hundred() {
    let text = String::from_iter((0..150).map(|n| format!("functions.f{n}.priority = '1 / 0'\n")));
    assert_eq!(warnings(&text)[99..], ["51 more expressions can never work"]);
}
