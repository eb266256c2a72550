//! The list of verbs, and the OpenAPI document that is made from it.

use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::http::{EventsReply, HttpEvent};
use crate::protocol::api::*;
use crate::protocol::limits::*;
use crate::protocol::records::*;
use crate::protocol::reports::*;

type Schemas = Map<String, Value>;

pub struct Verb {
    pub name: &'static str,
    pub summary: &'static str,
    request: fn(&mut Schemas) -> Value,
    reply: fn(&mut Schemas) -> Value,
}

const fn verb<Request: ToSchema, Reply: ToSchema>(
    name: &'static str,
    summary: &'static str,
) -> Verb {
    Verb { name, summary, request: refer::<Request>, reply: refer::<Reply> }
}

pub const VERBS: &[Verb] = &[
    verb::<Empty, NodesReply>("nodes", "The nodes, and whether every shard is served"),
    verb::<StatusRequest, StatusReply>("status", "What waits, and why"),
    verb::<ListRequest, ListReply>("list", "The runs of a function or of one key, in order"),
    verb::<ExplainRequest, ExplainReply>("explain", "Why a run waits, and when it starts"),
    verb::<SubmitRequest, SubmitReply>("submit", "Ask for one run"),
    verb::<ControlRequest, ControlReply>("pause", "Start no runs until `resume`"),
    verb::<ControlRequest, ControlReply>("cooldown", "Start no runs for `duration`"),
    verb::<ControlRequest, ControlReply>("resume", "End the target's own pause and cooldown"),
    verb::<ControlRequest, ControlReply>("reset", "Refill the bucket"),
    verb::<CancelRequest, CancelReply>("cancel", "Make waiting runs dead as `cancelled`"),
    verb::<ReserveRequest, ReserveReply>("reserve", "Take named limits"),
    verb::<ReserveRequest, ReserveReply>("evaluate", "As `reserve`, but spend nothing"),
    verb::<SettleRequest, SettleReply>("complete", "End a lease and settle it"),
    verb::<SettleRequest, SettleReply>("release", "End a lease and give everything back"),
    verb::<ApplyRequest, ApplyReply>("apply", "Change the configuration of every node"),
    verb::<AuditRequest, AuditReply>("audit", "Actions, changes and rejections"),
    verb::<DeadRequest, DeadReply>("dead", "Dead letters"),
    verb::<ReplayRequest, ReplayReply>("replay", "Start a dead letter's run again"),
];

/// These take an array too, and answer with one.
const BATCHED: [&str; 4] = ["reserve", "evaluate", "complete", "release"];

#[derive(ToSchema)]
struct Empty {}

pub fn openapi() -> Value {
    let mut schemas = Schemas::from_iter([("Refusal".into(), refusal())]);
    let mut paths = Map::new();
    for Verb { name, summary, request, reply } in VERBS {
        let (mut request, mut reply) = (request(&mut schemas), reply(&mut schemas));
        if BATCHED.contains(name) {
            let item = json!({ "oneOf": [reply, named("Refusal")] });
            request = or_array(request.clone(), request);
            reply = or_array(reply, item);
        }
        let operation = json!({ "operationId": name,
            "summary": summary,
            "requestBody": content("The request.", request),
            "responses": responses(reply, named("Refusal")),
        });
        paths.insert(format!("/v1/{name}"), json!({ "post": operation }));
    }
    paths.insert("/v1/check".into(), json!({ "get": check() }));
    paths.insert("/e/{key}".into(), json!({ "post": events(&mut schemas) }));
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Weir",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Each verb is also a NATS request on `<namespace>.api.<verb>`.",
        },
        "security": [{}, { "token": [] }],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

fn events(schemas: &mut Schemas) -> Value {
    let (event, reply) = (refer::<HttpEvent>(schemas), refer::<EventsReply>(schemas));
    let events = or_array(event.clone(), event);
    json!({
        "operationId": "send",
        "summary": "Store events",
        "security": [],
        "parameters": [{
            "name": "key",
            "in": "path",
            "required": true,
            "description": "The event key or the token. Any text if the node has neither.",
            "schema": { "type": "string" },
        }],
        "requestBody": content("One event, or several in order.", events),
        "responses": responses(reply.clone(), reply),
    })
}

fn check() -> Value {
    let parameters = [
        ("limit", "A named limit. It may repeat."),
        ("partition", "Once, or once for each limit. Or the header Weir-Partition."),
        ("hash", "With sha256, each partition is replaced by its hash. For API keys."),
        ("tier", "Once, or once for each limit. Or the header Weir-Tier."),
        ("weight", "Once, or once for each limit. Or the header Weir-Weight."),
        ("wait", "How long to wait in line."),
    ];
    let parameters = parameters.map(|(name, description)| {
        let (required, schema) = (name == "limit", json!({ "type": "string" }));
        json!({ "name": name, "in": "query", "required": required, "description": description, "schema": schema })
    });
    let mut responses = responses(named("ReserveReply"), named("Refusal"));
    responses["429"] = content("Denied, with Retry-After.", named("ReserveReply"));
    json!({
        "operationId": "check",
        "summary": "`reserve` for proxies, with the X-RateLimit-* headers",
        "parameters": parameters,
        "responses": responses,
    })
}

fn or_array(single: Value, item: Value) -> Value {
    json!({ "oneOf": [single, { "type": "array", "items": item }] })
}

fn refusal() -> Value {
    let fields = json!({ "code": { "type": "integer" }, "message": { "type": "string" } });
    let error = json!({ "type": "object", "required": ["code", "message"], "properties": fields });
    json!({ "type": "object", "required": ["error"], "properties": { "error": error } })
}

fn responses(success: Value, failure: Value) -> Value {
    json!({ "200": content("Done.", success), "default": content("Refused.", failure) })
}

fn content(description: &str, schema: Value) -> Value {
    json!({ "description": description, "content": { "application/json": { "schema": schema } } })
}

/// Adds a type and those within it to the schemas.
fn refer<T: ToSchema>(schemas: &mut Schemas) -> Value {
    let mut all = vec![(T::name().into(), T::schema())];
    T::schemas(&mut all);
    schemas.extend(all.into_iter().map(|(name, schema)| (name, json!(schema))));
    named(&T::name())
}

fn named(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}
