//! `weir doctor`. It stores nothing, and starts no run.

mod clock;
mod finding;
mod patient;
mod permissions;
mod streams;

use anyhow::{Result, ensure};
use clap::Args;
use serde::Deserialize;
use serde_json::json;

use self::finding::{Check, Finding, Health};
use self::patient::Patient;
use self::permissions::Role;
use super::connection::ConnectionArgs;
use super::output::{brief, counted, printable, printable_lines, say};
use crate::store::nats::check_server;

/// Check the connection, JetStream, permissions, clocks and nodes, and say how to fix each problem
#[derive(Args)]
#[command(after_help = "The exit code is 1 if there is a problem. Warnings leave it at 0.")]
pub struct Doctor {
    /// Require this role's permissions [default: say which roles this user can take]
    #[arg(long, value_enum, ignore_case = true)]
    role: Option<Role>,

    /// Check that NATS can keep this many copies [default: as many as the streams have]
    #[arg(long, env = "WEIR_REPLICAS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,

    /// Print the findings as JSON
    #[arg(long, env = "WEIR_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,

    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Doctor {
    pub async fn run(self) -> Result<()> {
        let settings = self.connection.settings()?;
        let findings = match Patient::connect(&settings, self.connection.namespace.clone()).await {
            Ok(patient) => self.examine(&patient).await,
            Err(finding) => vec![finding],
        };
        let problems = findings.iter().filter(|it| it.health == Health::Problem).count();
        if self.json {
            let report = json!({ "healthy": problems == 0, "findings": findings });
            say!("{}", printable(&report.to_string()))?;
        } else {
            findings.iter().try_for_each(|it| say!("{}", printable_lines(&it.to_string())))?;
        }
        ensure!(problems == 0, "found {}", counted(problems as u64, "problem"));
        Ok(())
    }

    async fn examine(&self, patient: &Patient) -> Vec<Finding> {
        let round_trip = match patient.round_trip().await {
            Ok(round_trip) => round_trip,
            Err(finding) => return vec![finding],
        };
        if patient.is_deaf() && !matches!(self.role, Some(Role::Worker)) {
            let fix =
                "Set --inbox-prefix to one that it may. A worker needs none: use --role worker.";
            return vec![
                Check("connection").problem("this user may not subscribe to its inbox", fix),
            ];
        }
        if patient.is_deaf() {
            return vec![permissions::check(patient, self.role).await];
        }
        let server = patient.client.server_info();
        let (name, round_trip) = (&server.server_name, brief(round_trip));
        let (survey, nodes) = tokio::join!(streams::survey(patient), nodes(patient));
        let replicas = self.replicas.map_or(survey.replicas(), usize::from);
        let version = match check_server(&server, replicas) {
            Ok(()) => Check("version").ok(format!("NATS {}", server.version)),
            Err(error) => Check("version").problem(error, "Upgrade NATS, or change its settings."),
        };
        let connection = format!("a round trip to the server {name} takes {round_trip}");
        let mut findings = vec![Check("connection").ok(connection), version];
        findings.extend(survey.findings(&server, replicas));
        findings.push(permissions::check(patient, self.role).await);
        findings.extend([clock::check(patient, &survey).await, nodes]);
        findings
    }
}

async fn nodes(patient: &Patient) -> Finding {
    #[derive(Deserialize)]
    struct Cluster {
        ready: bool,
        nodes: Vec<serde::de::IgnoredAny>,
    }
    let check = Check("nodes");
    match patient.ask(patient.names.api("nodes"), &json!({})).await {
        Ok(Cluster { ready: true, nodes }) => {
            check.ok(format!("every shard is served, by {}", counted(nodes.len() as u64, "node")))
        }
        Ok(_) => check.problem("some shards are not served", "See `weir nodes` and their logs."),
        Err(silence) if silence.is_denial() => check.unknown(silence),
        Err(silence) => check.warning(
            format!("no node answers: {silence}"),
            "Start one with `weir serve`, or check --namespace.",
        ),
    }
}
