//! Subjects and their wildcards.

pub fn matches(pattern: &str, subject: &str) -> bool {
    // The simulation asks this very often, and most patterns have no wildcard.
    if is_literal(pattern) {
        return pattern == subject;
    }
    let mut tokens = subject.split('.');
    for wanted in pattern.split('.') {
        match (wanted, tokens.next()) {
            (">", Some(_)) => return true,
            (_, Some(token)) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

pub fn is_literal(pattern: &str) -> bool {
    !pattern.as_bytes().contains(&b'*') && !pattern.ends_with('>')
}

#[test]
fn wildcards_stand_for_one_token_or_for_the_rest() {
    for pattern in ["a.b.c", "a.*.c", "*.*.*", "a.>", "a.b.>", ">"] {
        assert!(matches(pattern, "a.b.c"), "{pattern}");
    }
    for pattern in ["a.b", "a.*", "a.b.c.>", "a.b.c.*", "a.b*.c", "b.>"] {
        assert!(!matches(pattern, "a.b.c"), "{pattern}");
    }
}
