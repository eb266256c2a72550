//! Sending spans by OTLP over HTTP, as the `OTEL_*` variables say.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use opentelemetry_http::{HttpError, Request, Response};
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::node::http::{HttpClient, causes, new_client};

/// The default of `OTEL_EXPORTER_OTLP_TIMEOUT`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// A receiver answers with a few bytes.
const MAX_RESPONSE_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Losses {
    spans: AtomicU64,
    /// Why the last export has failed, if it has.
    cause: Mutex<Option<String>>,
}

impl Losses {
    pub fn count(&self) -> u64 {
        self.spans.load(Relaxed)
    }

    pub fn cause(&self) -> Option<String> {
        self.cause.lock().unwrap().clone()
    }
}

pub fn provider_from_env() -> Result<Option<(SdkTracerProvider, Arc<Losses>)>, String> {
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
        (exporter.map_err(|error| error.to_string())?, Arc::<Losses>::default());

    let mut resource = Resource::builder();
    let is_named =
        variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|it| it.contains("service.name"));
    if variable("OTEL_SERVICE_NAME").is_none() && !is_named {
        resource = resource.with_service_name("weir");
    }
    let provider = SdkTracerProvider::builder().with_resource(resource.build());
    Ok(Some((
        provider.with_batch_exporter(Counting { exporter, losses: losses.clone() }).build(),
        losses,
    )))
}

/// The SDK only logs a failed export. This counts it too, and keeps its cause for `status`.
#[derive(Debug)]
struct Counting {
    exporter: opentelemetry_otlp::SpanExporter,
    losses: Arc<Losses>,
}

impl SpanExporter for Counting {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len() as u64;
        let cause = self.exporter.export(batch).await.err().map(|error| error.to_string());
        let known = &mut *self.losses.cause.lock().unwrap();
        if let Some(cause) = &cause {
            self.losses.spans.fetch_add(spans, Relaxed);
            if known.is_none() {
                tracing::warn!(cause, "traces cannot be exported");
            }
        }
        *known = cause;
        // The SDK would log the error again for every batch.
        Ok(())
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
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
