//! Sending spans by OTLP over HTTP, as the `OTEL_*` variables say.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use opentelemetry_http::{HttpError, Request, Response};
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::ids::TraceOfRun;
use super::queue::Queue;
use crate::node::http::{HttpClient, causes, new_client};
use crate::node::loss_count::LossCount;

/// The default of `OTEL_EXPORTER_OTLP_TIMEOUT`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// A receiver answers with a few bytes.
const MAX_RESPONSE_BYTES: usize = 1 << 20;
/// The default of `OTEL_BSP_MAX_QUEUE_SIZE`, in about 30 MB. The SDK's 2,048 would not hold the
/// spans of one bulk message.
const DEFAULT_QUEUE: usize = 32_768;

pub fn provider_from_env() -> Result<Option<(SdkTracerProvider, Arc<LossCount>)>, String> {
    let variable = |name: &str| {
        Some(std::env::var(name).ok()?.trim().to_lowercase()).filter(|it| !it.is_empty())
    };
    let otlp = |name| {
        variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
            .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    };
    match variable("OTEL_TRACES_EXPORTER").as_deref() {
        _ if variable("OTEL_SDK_DISABLED").as_deref() == Some("true") => return Ok(None),
        None if otlp("ENDPOINT").is_none() => return Ok(None),
        Some("none") => return Ok(None),
        Some(listed) if listed.split(',').all(|it| it.trim() != "otlp") => {
            return Err(format!("OTEL_TRACES_EXPORTER is {listed:?}, and weir has only otlp"));
        }
        _ => {}
    }
    let protocol = match otlp("PROTOCOL").as_deref() {
        None | Some("http/protobuf") => Protocol::HttpBinary,
        Some("http/json") => Protocol::HttpJson,
        Some(other) => {
            return Err(format!(
                "the OTLP protocol is {other:?}, and weir has http/protobuf and http/json"
            ));
        }
    };
    let limit = otlp("TIMEOUT")
        .and_then(|it| it.parse().ok())
        .map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let transport = Transport { client: new_client(), runtime: Handle::current(), limit };
    let exporter = opentelemetry_otlp::SpanExporter::builder()
        .with_http()
        .with_protocol(protocol)
        .with_http_client(transport)
        .build();
    let (exporter, losses) =
        (exporter.map_err(|error| error.to_string())?, Arc::<LossCount>::default());

    let mut resource = Resource::builder();
    let is_named =
        variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|it| it.contains("service.name"));
    if variable("OTEL_SERVICE_NAME").is_none() && !is_named {
        resource = resource.with_service_name("weir");
    }
    let capacity = variable("OTEL_BSP_MAX_QUEUE_SIZE").and_then(|it| it.parse().ok());
    let queue = Queue::new(exporter, capacity.unwrap_or(DEFAULT_QUEUE), losses.clone());
    let provider = SdkTracerProvider::builder()
        .with_resource(resource.build())
        .with_id_generator(TraceOfRun)
        .with_span_processor(queue);
    Ok(Some((provider.build(), losses)))
}

/// The SDK exports from a thread of its own, which has no runtime for the client's sockets.
#[derive(Debug)]
struct Transport {
    client: HttpClient,
    runtime: Handle,
    limit: Duration,
}

#[async_trait]
impl opentelemetry_http::HttpClient for Transport {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (client, limit) = (self.client.clone(), self.limit);
        let exchange = async move {
            let response = client.request(request.map(Full::new)).await;
            let (head, body) = response.map_err(|error| causes(&error))?.into_parts();
            let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        self.runtime.spawn(async move { timeout(limit, exchange).await }).await??
    }
}
