//! Tests of the `weir` program against real NATS servers.
//!
//! They are one binary because linking is slow. They assert order, counts and "not too early", but
//! never speed, so a busy machine cannot fail them.

#![cfg(unix)]

#[path = "../harness/mod.rs"]
mod harness;
#[path = "../../src/local/mod.rs"]
mod local;
mod support;

mod apply;
mod backup;
mod bench;
mod bulk;
mod check;
mod client;
mod commands;
mod containers;
mod contexts;
mod dead;
mod deployment;
mod dev;
mod doctor;
mod domain_permissions;
mod durable;
mod events;
mod faults;
mod guarantees;
mod hand_back;
mod hosted;
mod http;
mod identities;
mod ids;
mod inspect;
mod layers;
mod life;
mod limits;
mod load;
mod local_server;
mod manual;
mod policies;
mod provider;
mod replicas;
mod send;
mod serve;
mod simulate;
mod storage;
mod tenants;
mod workers;
