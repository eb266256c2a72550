//! What a node would meet on a NATS that somebody else limits. The checks are a node's own.

use bytesize::ByteSize;

use super::finding::{Check, Finding, Health};
use crate::cli::setup::SetupArgs;
use crate::config::Storage;
use crate::node::{expected_shards, health};
use crate::protocol::Names;
use crate::store::StoreError;
use crate::store::nats::{Foresight, NatsSettings, NatsStore, Overrides};

/// With fewer, the shards that a node takes over wait for each other to read their journals.
const ENOUGH_CONSUMERS: u64 = 4;

pub async fn check(
    settings: NatsSettings,
    names: Names,
    setup: &SetupArgs,
    storage: &Storage,
    has_nodes: bool,
) -> Vec<Finding> {
    let overrides = setup.overrides();
    let as_node =
        NatsStore::connect(settings.clone(), names.clone(), overrides, "weir-doctor").await;
    let (store, connections) = match as_node {
        Ok(store) => {
            let finding = connections(&store, setup).await;
            (store, finding)
        }
        Err(error) => {
            let mut finding = failed(Check("connections"), error);
            // The nodes that run may have taken the connections, and then only a further one lacks them.
            if has_nodes {
                finding.health = finding.health.min(Health::Warning);
            }
            match NatsStore::for_command(settings, names, overrides).await {
                Ok(store) => (store, finding),
                Err(_) => return vec![finding],
            }
        }
    };
    let mut findings = vec![connections];
    match store.foresee(storage).await {
        Ok(foresight) => {
            findings.extend([account(&foresight), leaf(&foresight, overrides), writes(&foresight)]);
        }
        Err(error) => findings.push(failed(Check("account"), error)),
    }
    findings
}

async fn connections(store: &NatsStore, setup: &SetupArgs) -> Finding {
    let check = Check("connections");
    match store.most_subscriptions(expected_shards(store, setup.shards).await).await {
        Err(error) => failed(check, error),
        Ok(_) if store.is_short_of_connections() => check.warning(
            "a further node would get only 2 of its 4 connections",
            "Raise max_connections. With 2, large reads and floods of API calls can slow keys.",
        ),
        Ok(most) => check.ok(format!("a node gets 4, with up to {most} subscriptions on one")),
    }
}

fn account(foresight: &Foresight) -> Finding {
    let check = Check("account");
    match (foresight.caps_bytes.clone(), foresight.max_consumers) {
        (Err(error), _) => failed(check, error),
        _ if let Some((cause, fix)) =
            foresight.too_old.as_ref().and_then(|it| it.split_once(". ")) =>
        {
            check.warning(cause, fix)
        }
        (_, Some(most)) if most < ENOUGH_CONSUMERS => check.warning(
            format!("max_consumers is {most}, so failovers and searches read slowly"),
            "Raise it to 20 for each node.",
        ),
        (Ok(Some(bytes)), _) => check.ok(format!("the streams' caps share {}", ByteSize(bytes))),
        (Ok(None), _) => check.ok("it puts no limit on storage"),
    }
}

fn leaf(foresight: &Foresight, overrides: Overrides) -> Finding {
    let check = Check("domain");
    let place = match foresight.is_behind_leaf {
        true => "JetStream is behind a leaf node",
        false => "no other domain has these streams",
    };
    match foresight.domain.clone().and(foresight.max_payload.clone()) {
        Err(error) => failed(check, error),
        Ok(Some(bytes)) if foresight.is_behind_leaf && overrides.max_payload.is_none() => check
            .warning(
                format!(
                    "{place} that allows more than the {} which weir sends",
                    ByteSize(bytes as u64)
                ),
                "If the hub and the account allow more too, give the nodes --max-payload.",
            ),
        Ok(Some(bytes)) => {
            check.ok(format!("{place}; messages have up to {}", ByteSize(bytes as u64)))
        }
        Ok(None) if foresight.is_behind_leaf && foresight.is_payload_untried => check.warning(
            "JetStream is behind a leaf node, and the first node will try whether its hub takes as large a message",
            "If the hub's max_payload is lower, give --max-payload, or that try closes the link for a moment.",
        ),
        Ok(None) => check.ok(place),
    }
}

fn writes(foresight: &Foresight) -> Finding {
    let check = Check("writes");
    match &foresight.stuck {
        Some((name, error)) => {
            check.problem(format!("{name} takes no writes: {error}"), health::fix_for(error))
        }
        None => check.ok("no stream reports a failed write"),
    }
}

/// A refusal gives its cause in one sentence, and then its fix.
fn failed(check: Check, error: StoreError) -> Finding {
    let text = error.to_string();
    match (error, text.split_once(". ")) {
        (StoreError::Unusable(_), Some((cause, fix))) => check.problem(cause, fix),
        _ => check.unknown(text),
    }
}
