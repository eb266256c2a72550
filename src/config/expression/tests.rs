use proptest::prelude::*;
use serde_json::json;

use super::budget::Budget;
use super::types::Types;
use super::*;
use crate::config::tests::seeded;
use crate::model::{Event, Headers, Time, Trigger};

const HEADERS: [(&str, &str); 2] = [("X-Tenant", "acme"), ("Nats-Msg-Id", "id-1")];
const MILLIS: u64 = 1_700_000_000_123;

/// The body's numbers are doubles, as CEL's specification reads JSON.
fn data() -> serde_json::Value {
    json!({
        "n": 7.0, "half": 0.5, "plan": "pro", "email": " Ann@Exämple.com ", "yes": true,
        "nothing": null, "user-id": "42", "tags": ["a", "bb", "ccc"], "field": "plan",
        "user": {"name": "ann", "roles": {"admin": true}},
        "items": [{"cost": 2.0}, {"cost": 3.5}],
    })
}

fn evaluate_on(source: &str, body: &str) -> Result<Value, Failure> {
    let mut needs = Needs::default();
    let expression = Expression::compile(source, Purpose::Condition, &mut needs).expect(source);
    let (headers, at) = (&Headers::from_iter(HEADERS), Time::from_nanos(MILLIS * 1_000_000));
    let event = Event { trigger: Trigger::Event("ai/chat"), headers, body: body.as_bytes(), at };
    let input = Input::new(&event, &needs.selection);
    expression.evaluate(&input, |value| Ok(value.clone())).map_err(|failed| failed.failure)
}

/// The value as text, or `None` for a failure.
fn ours(source: &str) -> Option<String> {
    evaluate_on(source, &data().to_string()).ok().map(|value| value.to_string())
}

/// Like `ours`, but from the `cel` crate's own interpreter.
fn standard(source: &str) -> Option<String> {
    let mut env = cel::Env::stdlib();
    env.add_extension(cel::extensions::strings).unwrap();
    env.add_extension(cel::extensions::math).unwrap();
    let program = env.compile(source).expect(source);
    let mut context = cel::Context::with_env(env.into());
    let event = std::collections::HashMap::from([
        ("name", cel::Value::from("ai/chat")),
        ("id", "id-1".into()),
        ("ts", cel::Value::Int(MILLIS as i64)),
        ("headers", std::collections::HashMap::from(HEADERS).into()),
        ("data", cel::to_value(data()).unwrap()),
    ]);
    context.add_variable_from_value("event", event);
    let value = program.execute(&context).ok()?;
    Some(delegate::from_cel(&value).expect(source).to_string())
}

/// One expression a line, with `$` for `event.data`.
fn sources(table: &str) -> impl Iterator<Item = String> {
    table.trim().lines().map(|line| line.trim().replace('$', "event.data"))
}

#[test]
fn ordinary_cel_gives_what_the_cel_crate_gives() {
    let table = r#"
        [event.name, event.id, event.ts, event.headers["X-Tenant"]]
        [$.user.name, $["user-id"], $["user"]["roles"].admin, $[$.field], $.items[1].cost]
        [has($.plan), has($.absent), has($.nothing), has($.user.roles.admin), has($.items[0].x)]
        [$.?plan.orValue("free"), $.?absent.orValue("free"), $.?user.?age.hasValue()]
        ["bb" in $.tags, "b" in $.tags, "admin" in $.user.roles, "n" in $, $.n in [1, 7]]
        ["X-Tenant" in event.headers, "Other" in event.headers, size(event.headers)]
        [size($.email), $.tags.size(), size($.user), size(b"ab"), size("")]
        [$.plan + ":" + $.user.name, $.tags + ["d"]]
        [$.plan.startsWith("p"), $.plan.endsWith("x"), $.email.contains("@"), $.plan < "q"]
        [$.email.lowerAscii(), $.email.upperAscii(), $.email.trim(), $.plan.reverse()]
        [$.email.split("@")[1], $.email.split("", 2), $.tags.join("-"), $.tags.join()]
        [$.email.indexOf("m"), $.email.lastIndexOf("m"), $.email.indexOf("m", 9), $.plan.charAt(1)]
        [$.email.substring(5), $.email.substring(5, 8), $.email.replace("n", "", 1)]
        [event.name.matches("^ai/(chat|embed)\\z"), $.email.matches("(?i)ANN"), $.plan.matches(r"\d")]
        $.plan == "free" ? 0 : $.plan == "pro" ? 10 : 5
        {"pro": 10, "free": 1}[$.plan]
        [$.tags.all(t, size(t) > 1), $.tags.exists(t, t == "a"), $.tags.exists_one(t, t > "a")]
        [$.items.map(i, i.cost * 2.0), $.tags.filter(t, t != "a"), $.tags.map(t, t > "a", size(t))]
        [$.user.exists(k, k == "name"), [].all(x, false), [[1], [2]].map(x, x.map(x, x + 1))]
        $.tags.map(a, $.tags.filter(b, b < a).size())
        [string($.n), string($.half), string(event.ts), string($.plan), string(b"ab"), string(-3)]
        [int($["user-id"]), int($.half), int(-2.7), uint($.n), double("1.5"), bool("true")]
        [type($.plan) == string, type($.n) == double, type($.tags) == map, type(null) == null_type]
        [7 / 2, -7 / 2, -7 % 2, 7u / 2u, 7.0 / 2.0, $.n / 2.0, -$.half, int($.n) / 2, double(7) / 2.0]
        [event.ts / 60000, (size($.plan) + 2) / 2, ($.yes ? 3 : 5) / 2, math.greatest(1, 3) / 2]
        [$.n > 5, $.n == 7, $.half <= 0, $.n != "7", $.nothing == null, [1, 2] == [1.0, 2u]]
        [$.user.roles == {"admin": true}, $.user.roles == {"other": true}, !$.yes]
        [$.absent || true, true || $.absent, $.absent && false, $.yes ? 1 : $.absent]
        [math.ceil($.half), math.floor(-$.half), math.round(2.5), math.abs(-2), math.least([2, 1])]
        [timestamp("2024-03-01T23:30:00Z").getHours("Europe/Paris"), duration("90s").getSeconds()]
        timestamp("2024-03-01T00:00:00Z") + duration("1h") > timestamp("2024-03-01T00:30:00Z")
    "#;
    for source in sources(table) {
        assert_eq!(ours(&source), Some(standard(&source).expect(&source)), "{source}");
    }
}

#[test]
fn what_fails_in_the_cel_crate_fails_here() {
    let table = r#"
        $.absent
        $.absent == null
        $.plan.name
        $.tags[3]
        $.tags[-1]
        event.headers["Other"]
        $.plan + 1
        $.plan > 1
        $.nothing < 1
        $.n ? 1 : 2
        $.absent || false
        $.absent && true
        !$.plan
        1 / 0
        1 % 0
        size($.n)
        int($.plan)
        int(1e30)
        uint(-1)
        $.n.startsWith("7")
        $.n.matches("7")
        $.n.all(x, true)
        $.plan.substring(2, 1)
        $.items.map(i, i.absent)
    "#;
    for source in sources(table) {
        assert_eq!((ours(&source), standard(&source)), (None, None), "{source}");
    }
}

#[test]
fn what_cel_refuses_but_users_expect_works() {
    let cases = [
        ("[$.n * 2, $.n * 0.5, $.half + 1, $.n % 2, $.n / 2, 1u - 2]", "[14,3.5,1.5,1,3.5,-1]"),
        ("[size($.plan) * 0.5, size($.plan) / 2.0, $.tags[$.n - 6]]", r#"[1.5,1.5,"bb"]"#),
        ("9223372036854775807 + 1", "9223372036854775808"),
        ("[event.headers['x-TENANT'], 'X-TENANT' in event.headers]", r#"["acme",true]"#),
        ("[has($.absent.name), has(event.headers.other), has(event.id)]", "[false,false,true]"),
        ("[$.?nothing.orValue(1), {1: 2}['1']]", "[1,2]"),
        ("$.user.map(name, name)", r#"["name","roles"]"#),
        ("timestamp(event.ts / 1000).getFullYear()", "2023"),
    ];
    for (source, expected) in cases {
        assert_eq!(ours(&source.replace('$', "event.data")).as_deref(), Some(expected), "{source}");
    }
}

#[track_caller]
fn assert_values(cases: &[(&str, Option<&str>)]) {
    for (source, expected) in cases {
        assert_eq!(ours(&source.replace('$', "event.data")).as_deref(), *expected, "{source}");
    }
}

#[test]
fn the_specification_is_followed() {
    assert_values(&[
        (r#"duration("1.234s").getMilliseconds()"#, Some("234")),
        (r#"duration("-1.234s").getMilliseconds()"#, Some("-234")),
        (r#"{"a": 1, "a": 2}"#, None),
        (r#"{"pro": 1, $.plan: 2}"#, None),
        (r#"[double("NaN") < 1, double("NaN") >= 1]"#, Some("[false,false]")),
        ("9223372036854775807 * 9223372036854775807 * 4", None),
    ]);
}

#[test]
fn the_events_time_is_a_timestamp() {
    assert_values(&[
        ("string(event.time)", Some(r#""2023-11-14T22:13:20.123Z""#)),
        (r#"[event.time.getHours(), event.time.getHours("Asia/Tokyo")]"#, Some("[22,7]")),
        ("timestamp(event.ts)", None),
    ]);
}

#[test]
fn secrets_names_and_addresses_make_keys() {
    let abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let cases = [
        (r#"sha256("abc")"#, abc),
        (r#"sha256(b"abc")"#, abc),
        (r#"string(sha256(42) == sha256("42"))"#, "true"),
        (r#"fold("Ann@Example.COM")"#, "ann@example.com"),
        (r#"fold("Straße ＡＢ ﬁ ℃ ΟΔΟΣ")"#, "strasse ab fi °c οδοσ"),
        (r#"fold("E\u0301 a\u00adb\u200d e\u200d\u0301")"#, "é ab é"),
        (r#"ipPrefix("2001:db8::1", 32, 64)"#, "2001:db8::/64"),
        (r#"ipPrefix("2001:DB8:0:0::2", 32, 64)"#, "2001:db8::/64"),
        (r#"ipPrefix("::ffff:192.0.2.9", 24, 64)"#, "192.0.2.0/24"),
        (r#"ipPrefix(" 192.0.2.9:443", 32, 64)"#, "192.0.2.9/32"),
        (r#"ipPrefix("[2001:db8::1]:443", 0, 128)"#, "2001:db8::1/128"),
        (r#"ipPrefix("fe80::1%eth0", 32, 0)"#, "::/0"),
        (r#"ipPrefix("[fe80::1%eth0]:80", 32, 16)"#, "fe80::/16"),
    ];
    for (source, expected) in cases {
        assert_eq!(evaluate_on(source, ""), Ok(Value::text(expected)), "{source}");
    }
    assert_values(&[
        (r#"ipPrefix("192.0.2.1, 192.0.2.2", 32, 64)"#, None),
        (r#"ipPrefix("192.0.2.1", 64, 32)"#, None),
        ("sha256($.nothing)", None),
    ]);
}

#[test]
fn large_events_fit_the_step_limit() {
    let body = json!({"text": "word ".repeat(200_000), "list": Vec::from_iter(0..10_000)});
    let table = r#"
        size($.text) == 1000000
        !$.text.lowerAscii().contains("secret")
        !$.text.matches("(?i)pass")
        $.list.all(n, n >= 0)
    "#;
    for source in sources(table) {
        assert_eq!(evaluate_on(&source, &body.to_string()), Ok(Value::Bool(true)), "{source}");
    }
}

#[test]
fn costly_expressions_are_stopped() {
    let body = json!({"text": "a".repeat(100_000), "list": Vec::from_iter(0..1000)}).to_string();
    let table = r#"
        $.list.all(a, $.list.all(b, $.list.all(c, true))) || true
        $.list.exists(a, $.list.exists(b, $.absent))
        $.list.map(a, $.list) == $.list.map(a, $.list)
        $.list.map(a, $.text + $.text)
        $.list.map(a, $.text).join()
        $.text.replace("a", $.text)
        $.text.split("")
        fold($.text + "é")
        $.list.map(a, sha256($.text))
        $.text.indexOf($.text.substring(50000) + "b")
        $.text.matches("(a|aa){500}b")
    "#;
    let doubling = format!("[event.data.list]{}", ".map(x, x + x)".repeat(25));
    for source in sources(table).chain([doubling]) {
        assert_eq!(evaluate_on(&source, &body).err(), Some(Failure::TooCostly), "{source}");
    }
}

#[test]
fn long_or_deep_expressions_are_refused() {
    let refusal = |source: &str| {
        Expression::compile(source, Purpose::Condition, &mut Needs::default()).unwrap_err().cause
    };
    let nested = |open: &str, close: &str, n| format!("{}1{}", open.repeat(n), close.repeat(n));
    for (open, close) in [("(", ")"), ("[", "]"), ("dyn(", ")"), ("", "+1"), ("true?1:", "")] {
        assert!(ours(&nested(open, close, 32)).is_some(), "{open}{close}");
        for depth in [34, 4000 / (open.len() + close.len())] {
            assert!(refusal(&nested(open, close, depth)).contains("32 levels"), "{open}{close}");
        }
    }
    let alternatives = |count| "false || ".repeat(count) + "true";
    assert_eq!(ours(&alternatives(450)).as_deref(), Some("true"));
    assert!(refusal(&alternatives(460)).contains("4096 bytes"));
}

/// An event chooses the arguments, and most of these calls go into the `cel` crate.
#[test]
fn every_function_and_operator_answers_for_extreme_values() {
    let table = r#"[
        null, -1, 2, 9223372036854775807, -9223372036854775808, 18446744073709551615u, 1e300,
        double("NaN"), "", "é€", "+99:99", "-é:1", "99999999999999999999h", "1e400s", "true", "::1", b"\xff", ["a"],
        timestamp("9999-12-31T23:59:59Z"), timestamp("0001-01-01T00:00:00Z"),
        duration("2562047h"), duration("-2562047h")
    ]"#;
    let Ok(Value::List(values)) = evaluate_on(table, "") else { panic!("{table}") };
    let pairs = values.iter().flat_map(|a| values.iter().map(move |b| [a.clone(), b.clone()]));
    let operators = ["_+_", "_-_", "_*_", "_/_", "_%_", "_<_"].map(operators::Operator::named);
    let mut answered = std::collections::BTreeSet::new();
    for [a, b] in pairs {
        for operator in operators {
            let outcome = operator.unwrap().apply(&a, &b, &mut Budget::full());
            assert_ne!(outcome, Err(Failure::TooCostly));
        }
        let text = Value::text("é€");
        let lists = [
            vec![a.clone()],
            vec![a.clone(), b.clone()],
            vec![text.clone(), a.clone(), b.clone()],
            vec![a.clone(), b.clone(), b.clone()],
            vec![text.clone(), text, a, b],
        ];
        for (name, _) in library::Builtin::usages() {
            for args in &lists {
                let Some(builtin) = library::Builtin::named(name, args.len()) else { continue };
                let Ok(result) = builtin.call(args, &mut Budget::full()) else { continue };
                // Warnings rely on the declared types.
                assert!(builtin.accepts(args.iter().map(Types::of)), "{name}: {args:?}");
                assert!(builtin.result.overlaps(Types::of(&result)), "{name}: {args:?}");
                answered.insert(name);
            }
        }
    }
    assert_eq!(answered, library::Builtin::usages().map(|(name, _)| name).collect());
}

fn integers() -> impl Strategy<Value = String> {
    let leaves =
        ["0", "1", "-3", "10", "size(event.name)", "int(event.data.n)", "int(event.data.x)"];
    prop::sample::select(leaves.to_vec()).prop_map(String::from).prop_recursive(3, 12, 3, |inner| {
        let forms = vec![
            "(A + B)",
            "(A - B)",
            "(A * B)",
            "(A / B)",
            "(A % B)",
            "(A < B || B == C ? A : C)",
            "(A >= B && A != C ? B : C)",
            "size([A, B].filter(x, x > C))",
            "(A in [B, C] ? 1 : 0)",
        ];
        (prop::sample::select(forms), [inner.clone(), inner.clone(), inner])
            .prop_map(|(form, [a, b, c])| form.replace('A', &a).replace('B', &b).replace('C', &c))
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn integer_logic_agrees_with_the_cel_crate(source in integers()) {
        assert_eq!(ours(&source), standard(&source));
    }
}
