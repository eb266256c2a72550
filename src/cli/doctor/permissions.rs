//! Which of the roles in nats/permissions.conf a user can take.

use async_nats::HeaderMap;
use clap::ValueEnum;

use super::finding::{Check, Finding};
use super::probe::Probe;
use crate::protocol::{Names, Stream};

/// No function, verb or shard can have this name, so nobody acts on a probe.
const PROBE_NAME: &str = "$doctor";

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Role {
    Publisher,
    Subscriber,
    Worker,
    Operator,
    Node,
}

enum Need {
    Publish(String),
    Subscribe(String),
}

impl Role {
    /// Publishing work and dead letters is left out, because their subscribers would see a probe.
    fn needs(self, probe: &Probe) -> Vec<Need> {
        let (publish, subscribe): (&[&str], &[&str]) = match self {
            Self::Publisher => (&["events", "start", "bulk.events", "bulk.start"], &[]),
            Self::Subscriber => (&[], &["runs"]),
            Self::Worker => (&["replies"], &["work"]),
            Self::Operator => (
                &["api", "events", "start", "bulk.events", "bulk.start", "internal.replay"],
                &["runs", "dead"],
            ),
            Self::Node => (
                &["internal", "admitted", "events", "start", "bulk.events", "bulk.start"],
                &["internal", "replies", "api"],
            ),
        };
        let subject = |kind: &&str| format!("{}.{kind}.{PROBE_NAME}", probe.names.namespace());
        let calls = self.jetstream_calls(&probe.names).into_iter();
        let publish = publish.iter().map(subject).chain(calls.map(|it| probe.jetstream(&it)));
        let subscribe = subscribe.iter().map(subject);
        publish.map(Need::Publish).chain(subscribe.map(Need::Subscribe)).collect()
    }

    /// A probe has no body, so JetStream refuses any of these calls that would change something.
    /// A purge is never probed, because without a body it would empty its stream.
    fn jetstream_calls(self, names: &Names) -> Vec<String> {
        let on = |verb: &str, stream| format!("{verb}.{}", names.stream(stream));
        match self {
            Self::Publisher | Self::Subscriber | Self::Worker => Vec::new(),
            Self::Operator => vec![
                on("STREAM.INFO", Stream::Dead),
                on("STREAM.MSG.GET", Stream::Dead),
                on("STREAM.MSG.DELETE", Stream::Dead),
                on("STREAM.MSG.GET", Stream::Events),
                on("STREAM.INFO", Stream::Events),
                on("DIRECT.GET", Stream::Dead),
                on("DIRECT.GET", Stream::Events),
                "INFO".into(),
            ],
            Self::Node => {
                let infos = Stream::ALL.map(|it| on("STREAM.INFO", it));
                let deletes = Stream::ALL.into_iter().filter(|&it| it != Stream::Cluster);
                let bodies = Stream::ALL.into_iter().filter(|it| it.holds_bodies());
                let mut calls = vec!["INFO".into(), on("CONSUMER.LIST", Stream::Runs)];
                calls.extend(infos);
                calls.extend(deletes.map(|it| on("STREAM.MSG.DELETE", it)));
                calls.extend(bodies.map(|it| on("DIRECT.GET", it)));
                calls
            }
        }
    }
}

impl Need {
    async fn attempt(&self, probe: &Probe) -> anyhow::Result<()> {
        match self {
            Self::Publish(subject) => {
                // A stream refuses a message that expects another, and so stores nothing.
                let mut headers = HeaderMap::new();
                headers.insert("Nats-Expected-Stream", PROBE_NAME);
                probe.client.publish_with_headers(subject.clone(), headers, "".into()).await?;
            }
            Self::Subscribe(subject) => drop(probe.client.subscribe(subject.clone()).await?),
        }
        Ok(())
    }

    fn denied(&self, probe: &Probe) -> Option<String> {
        let (operation, words, subject) = match self {
            Self::Publish(subject) => ("publish", "publish on", subject),
            Self::Subscribe(subject) => ("subscription", "subscribe to", subject),
        };
        let shown = subject.replace(PROBE_NAME, "*");
        probe.was_denied(operation, subject).then(|| format!("{words} {shown}"))
    }
}

pub async fn check(probe: &Probe, wanted: Option<Role>) -> Finding {
    let check = Check("permissions");
    let roles = if wanted.is_some() { wanted.as_slice() } else { Role::value_variants() };
    for need in roles.iter().flat_map(|role| role.needs(probe)) {
        if let Err(error) = need.attempt(probe).await {
            return check.unknown(error);
        }
    }
    if probe.round_trip().await.is_err() {
        return check.unknown("the server does not answer");
    }
    let lacks =
        |role: Role| Vec::from_iter(role.needs(probe).iter().filter_map(|need| need.denied(probe)));
    let able = roles.iter().filter(|&&role| lacks(role).is_empty());
    let able = Vec::from_iter(able.map(|role| format!("{role:?}").to_lowercase()));
    let fix = "nats/permissions.conf lists what each role needs.";
    match wanted {
        _ if !able.is_empty() => check.ok(format!("this user can be: {}", able.join(", "))),
        Some(role) => check.problem(format!("this user may not {}", lacks(role).join(", ")), fix),
        None => check.problem("this user can take no role; --role says what it lacks", fix),
    }
}

/// Call it after [`check`], whose attempts show what is denied.
pub fn may_be_node(probe: &Probe) -> bool {
    Role::Node.needs(probe).iter().all(|need| need.denied(probe).is_none())
}
