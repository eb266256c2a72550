//! The OpenAPI document, which is made from the declarations of the verbs.

use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::VERBS;
use super::http::{EventsReply, HttpEvent};

/// The JSON Schemas of types, by name.
pub type Schemas = Map<String, Value>;

pub fn openapi() -> Value {
    let mut schemas = Schemas::from_iter([("Refusal".into(), refusal())]);
    let mut paths = Map::new();
    for verb in VERBS.iter() {
        let mut request = (verb.handler.request_schema)(&mut schemas);
        let mut reply = (verb.handler.reply_schema)(&mut schemas);
        if verb.handler.takes_arrays {
            let item = json!({ "oneOf": [reply, named("Refusal")] });
            request = or_array(request.clone(), request);
            reply = or_array(reply, item);
        }
        let operation = json!({
            "operationId": verb.name,
            "summary": verb.summary,
            "requestBody": content("The request.", request),
            "responses": responses(reply, named("Refusal")),
        });
        paths.insert(format!("/v1/{}", verb.name), json!({ "post": operation }));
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

/// Adds a type and the types of its fields to the schemas, and returns a reference to it.
pub fn refer<T: ToSchema>(schemas: &mut Schemas) -> Value {
    let mut all = vec![(T::name().into(), T::schema())];
    T::schemas(&mut all);
    schemas.extend(all.into_iter().map(|(name, schema)| (name, json!(schema))));
    named(&T::name())
}

fn named(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}
