//! `weir check`.

use crate::support::{Folder, Weir, assert_contains};

#[tokio::test]
async fn a_valid_file_is_printed_with_its_defaults() {
    let folder = Folder::new();
    folder.write("weir.toml", "\u{feff}[functions.f]\r\nthrottle = { limit = 5, period = 60 }\r\n");
    let printed = Weir::new(&folder, &["check"]).run().await.success();
    assert_contains(&printed, "throttle.period = \"1m\"\nthrottle.burst = 1\n");

    folder.write("printed.toml", &printed);
    assert_eq!(Weir::new(&folder, &["check", "printed.toml"]).run().await.success(), printed);
}

#[tokio::test]
async fn an_expression_that_can_never_work_is_a_warning() {
    let folder = Folder::new();
    folder.write("weir.toml", "functions.f.throttle = { limit = 1, period = 1, key = '1 / 0' }");
    let finished = Weir::new(&folder, &["check"]).run().await;
    assert_contains(
        &finished.stderr,
        "`functions.f.throttle.key` can never work: division by zero",
    );
    assert_contains(&finished.success(), "throttle.key = \"1 / 0\"");
}

#[tokio::test]
async fn an_invalid_or_missing_file_exits_with_two() {
    let folder = Folder::new();
    folder.write("bad.toml", "[functions.f]\nthrotle = {}\n");
    for (file, cause) in [("bad.toml", "bad.toml:2:1: unknown"), ("none.toml", "cannot read it")] {
        assert_contains(&Weir::new(&folder, &["check", file]).run().await.failure(2), cause);
    }
}
