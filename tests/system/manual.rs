//! The commands that the README and the manual show, run as they are written.

use crate::support::{Folder, Weir, assert_contains, free_port};

const README: &str = include_str!("../../README.md");
const COMMAND_LINE: &str = include_str!("../../docs/command-line.md");

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language))
}

fn commands(page: &str) -> impl Iterator<Item = &str> {
    blocks(page, "sh\n").flat_map(str::lines).filter(|line| line.contains("weir "))
}

#[tokio::test]
async fn the_commands_of_the_readme_and_the_manual_work() {
    let (folder, port) = (Folder::new(), free_port().to_string());
    folder.write("weir.toml", blocks(README, "toml").next().unwrap());
    let shell = |line| {
        Weir::in_shell(&folder, line)
            .env("WEIR_PORT", &port)
            .env("WEIR_HTTP", "off")
            .env("NATS_URL", format!("nats://127.0.0.1:{port}"))
    };
    let [dev, tail, send] = Vec::from_iter(commands(README))[..] else { panic!("other commands") };

    let mut dev = shell(dev).spawn();
    dev.prints("weir is ready").await;
    let mut tail = shell(tail).spawn();
    tail.prints("Listening").await;
    assert_contains(&shell(send).run().await.success(), "Stored as event 3.");
    tail.prints("run   summarize[7]").await;

    let mut printed = String::new();
    for line in commands(COMMAND_LINE) {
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
    for name in names.filter(|name| !["", "help"].contains(name)) {
        assert_contains(COMMAND_LINE, &format!("`{name}"));
    }
}
