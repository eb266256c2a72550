//! Asking a person before a command destroys something.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};
use clap::Args;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::output::printable_lines;
use super::verb::VerbArgs;

#[derive(Args)]
pub struct ConfirmArgs {
    /// Do not ask first at a terminal
    #[arg(long, short)]
    yes: bool,
}

impl ConfirmArgs {
    /// Returns whether a person could see and answer a question, and has not waived it with
    /// `--yes`. A caller that wants JSON is taken for a script, even at a terminal.
    pub fn is_interactive(&self, verb: &VerbArgs) -> bool {
        !self.yes && !verb.json && io::stdin().is_terminal() && io::stdout().is_terminal()
    }
}

/// Only `y` or `yes` agrees. An empty line and the end of the input do not.
pub async fn confirm(question: &str) -> Result<bool> {
    let mut terminal = io::stdout();
    write!(terminal, "{} [y/N] ", printable_lines(question))?;
    terminal.flush()?;
    let mut answer = Vec::new();
    let mut input = BufReader::new(tokio::io::stdin());
    input.read_until(b'\n', &mut answer).await.context("cannot read the answer")?;
    Ok(matches!(&answer.trim_ascii().to_ascii_lowercase()[..], b"y" | b"yes"))
}
