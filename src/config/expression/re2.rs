//! From RE2's syntax, which CEL specifies, to that of the `regex` crate.
//!
//! In RE2, `\d`, `\s`, `\w` and `\b` know only ASCII, classes neither nest nor combine, and a `{`
//! that starts no repetition is a character. The crate refuses whatever else is invalid.

use regex_syntax::escape;

pub fn translate(pattern: &str) -> String {
    let (mut rest, mut translated) = (pattern, String::new());
    while let Some(next) = take_char(&mut rest) {
        translated += &match next {
            '\\' if take(&mut rest, "Q") => {
                let quoted;
                (quoted, rest) = rest.split_once(r"\E").unwrap_or((rest, ""));
                escape(quoted)
            }
            '\\' if take(&mut rest, "b") => r"(?-u:\b)".into(),
            '\\' if take(&mut rest, "B") => r"(?-u:\B)".into(),
            '\\' => escape_sequence(&mut rest),
            '[' => class(&mut rest),
            '{' if !starts_with_counts(rest) => r"\{".into(),
            other => other.into(),
        };
    }
    translated
}

/// `rest` follows the opening bracket.
fn class(rest: &mut &str) -> String {
    let mut class = String::from(if take(rest, "^") { "[^" } else { "[" });
    // A closing bracket that comes first is a member.
    while !rest.is_empty() {
        let low = member(rest);
        class += &low;
        let is_set = low.starts_with('[') || low.starts_with(r"\p") || low.starts_with(r"\P");
        if !is_set && !rest.starts_with("-]") && take(rest, "-") {
            class += &format!("-{}", member(rest));
        }
        if take(rest, "]") {
            return class + "]";
        }
    }
    class
}

fn member(rest: &mut &str) -> String {
    if let Some((name, after)) = rest.strip_prefix("[:").and_then(|it| it.split_once(":]")) {
        *rest = after;
        return format!("[:{name}:]");
    }
    match take_char(rest) {
        Some('\\') => escape_sequence(rest),
        other => escape(&String::from_iter(other)),
    }
}

/// `rest` follows the backslash.
fn escape_sequence(rest: &mut &str) -> String {
    let digits = rest.bytes().take(3).take_while(|byte| matches!(byte, b'0'..=b'7')).count();
    // Any other lone digit would be a backreference.
    if (digits > 1 || rest.starts_with('0'))
        && let Ok(code) = u32::from_str_radix(&rest[..digits], 8)
    {
        *rest = &rest[digits..];
        return format!(r"\x{{{code:x}}}");
    }
    match take_char(rest) {
        Some('d') => "[0-9]".into(),
        Some('D') => "[^0-9]".into(),
        Some('s') => r"[\t\n\f\r\x20]".into(),
        Some('S') => r"[^\t\n\f\r\x20]".into(),
        Some('w') => "[0-9A-Za-z_]".into(),
        Some('W') => "[^0-9A-Za-z_]".into(),
        Some(bracket @ ('<' | '>')) => bracket.into(),
        Some('p') if take(rest, "{^") => format!(r"\P{{{}", through_brace(rest)),
        Some('P') if take(rest, "{^") => format!(r"\p{{{}", through_brace(rest)),
        Some(kind @ ('p' | 'P' | 'x' | 'u' | 'U')) if rest.starts_with('{') => {
            format!(r"\{kind}{}", through_brace(rest))
        }
        Some(kind @ ('p' | 'P' | 'x')) => {
            let length = if kind == 'x' { 2 } else { 1 };
            format!(r"\{kind}{}", String::from_iter((0..length).filter_map(|_| take_char(rest))))
        }
        other => format!(r"\{}", String::from_iter(other)),
    }
}

/// Like `3}`, `3,}` or `3,5}`.
fn starts_with_counts(text: &str) -> bool {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once('}').is_some_and(|(counts, _)| {
        let (least, most) = counts.split_once(',').unwrap_or((counts, ""));
        !least.is_empty() && is_digits(least) && is_digits(most)
    })
}

fn through_brace<'a>(rest: &mut &'a str) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.find('}').map_or(rest.len(), |at| at + 1));
    taken
}

fn take(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}

fn take_char(rest: &mut &str) -> Option<char> {
    let first = rest.chars().next()?;
    *rest = &rest[first.len_utf8()..];
    Some(first)
}

#[cfg(test)]
mod tests {
    use regex::Regex;

    use super::translate;

    #[test]
    fn a_pattern_means_what_it_does_in_re2() {
        for (pattern, matching, other) in [
            (r"^\d$", "7", "٣"),
            (r"^\D$", "٣", "7"),
            (r"^\w{1,64}$", "a_1", "é"),
            (r"^[\W]$", "é", "a"),
            (r"^[^\S]$", "\t", "\u{b}"),
            (r"^\s$", " ", "\u{a0}"),
            (r"a\b", "aé", "ab"),
            (r"a\B", "ab", "aé"),
            (r"^\Q.*\E$", ".*", "ab"),
            (r"^[a&&b]$", "&", "c"),
            (r"^[a[b]]$", "[]", "a"),
            (r"^[]a]$", "]", "b"),
            (r"^[\w-.]+$", "a-b.c", "a,b"),
            (r"^[+--]$", ",", "."),
            (r"^[a-]$", "-", "b"),
            (r"^[\x41-\x{43}]$", "B", "-"),
            (r"^[[:alpha:]~~]$", "~", "1"),
            (r"^a{,2}{$", "a{,2}{", "aa"),
            (r"^\<a\>$", "<a>", "a"),
            (r"^\101\0$", "A\0", "101"),
            (r"^\p{^Greek}\pL$", "aß", "αß"),
            (r"(?i)^ärger$", "ÄRGER", "arger"),
        ] {
            let regex = Regex::new(&translate(pattern)).unwrap();
            assert!(regex.is_match(matching) && !regex.is_match(other), "{pattern} as {regex}");
        }
    }

    #[test]
    fn what_re2_refuses_stays_invalid() {
        for pattern in [r"(a)\1", "[a", "[z-a]", "a\\", r"\p{Nope", "(?=a)", "[a-"] {
            assert!(Regex::new(&translate(pattern)).is_err(), "{pattern}");
        }
    }
}
