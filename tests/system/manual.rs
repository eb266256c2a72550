//! The commands that the README and the manual show, run as they are written.

use std::fs;
use std::path::Path;

use tokio::time::timeout;

use crate::support::{DEADLINE, Folder, Weir, assert_contains, free_port};

const README: &str = include_str!("../../README.md");
const COMMAND_LINE: &str = include_str!("../../docs/command-line.md");
const OPERATING: &str = include_str!("../../docs/operating.md");
const API: &str = include_str!("../../docs/api.md");
const HTTP: &str = include_str!("../../docs/http.md");
const WORKER: &str = include_str!("../../examples/summarize.rs");

fn indented(code: &str) -> String {
    code.lines().map(|line| format!("    {line}\n")).collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language))
}

fn commands(page: &str) -> impl Iterator<Item = &str> {
    blocks(page, "sh\n")
        .flat_map(str::lines)
        .filter(|line| !line.starts_with("cargo ") && !line.starts_with("nats "))
}

#[tokio::test]
async fn the_commands_of_the_readme_and_the_manual_work() {
    let (folder, port) = (Folder::new(), free_port().to_string());
    let http = format!("127.0.0.1:{}", free_port());
    folder.write("weir.toml", blocks(README, "toml").next().unwrap());
    let shell = |line: &str| {
        Weir::in_shell(&folder, &line.replace("127.0.0.1:7420", &http))
            .env("no_proxy", "*")
            .env("WEIR_PORT", &port)
            .env("WEIR_HTTP", &http)
            .env("NATS_URL", format!("nats://127.0.0.1:{port}"))
    };
    let [dev, send] = Vec::from_iter(commands(README))[..] else { panic!("other commands") };

    let mut dev = shell(dev).spawn();
    dev.prints("weir is ready").await;
    assert_contains(&shell(send).run().await.success(), "Stored as event 3.");
    // `.ci/examples` runs the example itself. This worker comes after the events, and gets the first.
    assert_contains(WORKER, &indented(blocks(README, "rust\n").next().unwrap()));
    let nats = async_nats::connect(format!("127.0.0.1:{port}")).await.unwrap();
    let worker = weir::Client::new(nats).worker("summarize").unwrap();
    let (started, mut starts) = tokio::sync::mpsc::channel(3);
    let work = async |run: weir::Run| Ok(started.send(run).await?);
    let first = async { assert_eq!(starts.recv().await.unwrap().key(), "7") };
    timeout(DEADLINE, worker.run_until(first, work)).await.unwrap().unwrap();

    let mut printed = String::new();
    for line in [OPERATING, API, HTTP, COMMAND_LINE].into_iter().flat_map(commands) {
        printed += &shell(line).run().await.success();
    }
    assert_contains(&printed, "Would replay");
}

#[tokio::test]
async fn the_manual_names_every_command() {
    let folder = Folder::new();
    let help = Weir::new(&folder, &["--help"]).run().await.success();
    let listed = help.split("\n\n").find_map(|part| part.strip_prefix("Commands:\n")).unwrap();
    let names = listed.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names = Vec::from_iter(names.filter(|name| !["", "help"].contains(name)));
    assert!(names.contains(&"serve"), "cannot read the commands from:\n{help}");
    for name in names {
        assert_contains(COMMAND_LINE, &format!("`{name}"));
    }
}

#[tokio::test]
async fn every_configuration_in_the_manual_is_valid() {
    let (folder, root) = (Folder::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut checked = 0;
    for path in
        pages.filter(|it| it.extension() == Some("md".as_ref())).chain([root.join("README.md")])
    {
        let page = fs::read_to_string(&path).unwrap();
        for config in blocks(&page, "toml\n") {
            folder.write("weir.toml", config);
            Weir::new(&folder, &["check"]).run().await.success();
            checked += 1;
        }
    }
    assert!(checked > 1, "the manual's configurations were not found");
}
