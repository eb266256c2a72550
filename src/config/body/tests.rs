use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::config::tests::seeded;
use crate::model::{Headers, Time, Trigger};

const JSON: &str = "application/json";
const PACKED: &str = "application/msgpack";

/// What is kept of a body for paths like `a.b`. The path `""` is the whole body.
fn kept(content_type: &str, body: &[u8], paths: &[&str]) -> Result<String, String> {
    let mut selection = Selection::default();
    for path in paths {
        selection.add(&Vec::from_iter(path.split_terminator('.').map(Into::into)));
    }
    let headers = &Headers::from_iter([("content-TYPE", content_type)]);
    let event = Event { trigger: Trigger::Event("e"), headers, body, at: Time::ZERO };
    decode(&event, &selection).map(|value| value.to_string())
}

#[test]
fn both_formats_keep_only_what_is_read() {
    let data = json!({"a": {"b": 1, "c": [2.5, {"d": null}]}, "e": "é", "f": u64::MAX});
    let cases: [(&[&str], &str); 5] = [
        (&["e", "f"], r#"{"e":"é","f":18446744073709551615}"#),
        (&["a.b", "x.y"], r#"{"a":{"b":1}}"#),
        (&["a", "a.b"], r#"{"a":{"b":1,"c":[2.5,{"d":null}]}}"#),
        (&["a.c.d"], r#"{"a":{"c":[]}}"#),
        (&[""], &data.to_string()),
    ];
    let bodies = [(JSON, data.to_string().into()), (PACKED, rmp_serde::to_vec(&data).unwrap())];
    for (paths, expected) in cases {
        for (content_type, body) in &bodies {
            assert_eq!(kept(content_type, body, paths).as_deref(), Ok(expected), "{content_type}");
        }
    }
}

#[test]
fn ordinary_variants_are_read() {
    let bodies: [(&str, &[u8]); 9] = [
        ("", b"\xef\xbb\xbf{\"k\": 1}"),
        ("text/plain", b"\r\n{\r\n\t\"k\" : 1.0\r\n}\r\n"),
        (JSON, br#"{"\u006b": 1}"#),
        (JSON, br#"{"k": 0, "k": 1}"#),
        (JSON, br#"{"cut emoji": "\ud83d", "vast": 1e999, "k": 1}"#),
        ("Application/X-MsgPack; charset=binary", b"\x81\xa1k\x01"),
        ("application/vnd.msgpack", b"\x81\xc4\x01k\x01"),
        (PACKED, b"\x82\x07\xc0\xa1k\xca\x3f\x80\0\0"),
        (PACKED, b"\x82\xa1t\xd6\xff\0\0\0\0\xa1k\x01"),
    ];
    for (content_type, body) in bodies {
        let shown = body.escape_ascii();
        assert_eq!(kept(content_type, body, &["k"]).as_deref(), Ok(r#"{"k":1}"#), "{shown}");
    }
}

#[test]
fn an_empty_body_is_an_empty_map() {
    for (content_type, body) in [(JSON, ""), (JSON, " \r\n"), (PACKED, "")] {
        assert_eq!(kept(content_type, body.as_bytes(), &[""]).as_deref(), Ok("{}"));
    }
}

#[test]
fn a_fault_anywhere_in_the_body_is_named() {
    let bodies: [(&str, &[u8], &str); 7] = [
        (JSON, br#"{"k": "#, "EOF"),
        (JSON, br#"{"k": 1, "x": nope}"#, "line 1 column 16"),
        (JSON, br#"{"k": 1} {}"#, "trailing characters"),
        (JSON, b"\x81\xa1k\x01", "Content-Type: application/msgpack"),
        (PACKED, br#"{"k": 1}"#, "7 bytes follow"),
        (PACKED, b"\x81\xa1k\xdd\xff\xff\xff\xff", "not valid MessagePack"),
        (PACKED, b"\x81\xa1k\xdb\xff\xff\xff\xff", "not valid MessagePack"),
    ];
    for (content_type, body, cause) in bodies {
        let error = kept(content_type, body, &["k"]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_depth_limit_is_the_same_for_both_formats_and_for_skipped_parts() {
    for (depth, fits) in [(100, true), (101, false), (100_000, false)] {
        let json = ["[".repeat(depth), format!("{:?}", "\"[".repeat(200)), "]".repeat(depth)];
        let packed = [vec![0x91; depth], vec![0]].concat();
        for (content_type, body) in [(JSON, json.concat().into()), (PACKED, packed)] {
            for path in ["", "k"] {
                match kept(content_type, &body, &[path]) {
                    Ok(_) => assert!(fits, "{content_type} at {depth}"),
                    Err(error) => assert!(!fits && error.contains("100 levels"), "{error}"),
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn damaged_json_is_refused_exactly_when_serde_json_refuses_it(
        at in 0..40_usize,
        byte in prop::sample::select(br#"{}[]",:\ -.0x"#.as_slice()),
    ) {
        let mut body = *br#"{"a": {"b": [1, "x"]}, "k": -20, "z": 0.5}"#;
        body[at] = byte;
        let is_valid = serde_json::from_slice::<serde_json::Value>(&body).is_ok();
        assert_eq!(kept(JSON, &body, &["k"]).is_ok(), is_valid);
    }
}
