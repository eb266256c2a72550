//! The spans that wait for their export. The SDK only logs those that it loses; this counts them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use opentelemetry::Context;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, Span, SpanData, SpanExporter, SpanProcessor,
};

use crate::node::loss_count::LossCount;

#[derive(Debug)]
pub struct Queue {
    batches: BatchSpanProcessor,
    /// How many more spans `batches` can take.
    room: Arc<AtomicUsize>,
    losses: Arc<LossCount>,
}

#[derive(Debug)]
struct Exporter {
    otlp: opentelemetry_otlp::SpanExporter,
    room: Arc<AtomicUsize>,
    losses: Arc<LossCount>,
}

impl Queue {
    pub fn new(
        otlp: opentelemetry_otlp::SpanExporter,
        capacity: usize,
        losses: Arc<LossCount>,
    ) -> Self {
        let room = Arc::new(AtomicUsize::new(capacity));
        let batches = BatchSpanProcessor::builder(Exporter {
            otlp,
            room: room.clone(),
            losses: losses.clone(),
        })
        .with_batch_config(BatchConfigBuilder::default().with_max_queue_size(capacity).build());
        Self { batches: batches.build(), room, losses }
    }
}

impl SpanProcessor for Queue {
    fn on_start(&self, _: &mut Span, _: &Context) {}

    fn on_end(&self, span: SpanData) {
        if self.room.try_update(Relaxed, Relaxed, |room| room.checked_sub(1)).is_ok() {
            return self.batches.on_end(span);
        }
        self.losses.add(1);
        self.losses.warn(|| {
            "spans were dropped, since they came faster than their receiver took them. Sample fewer, \
             or raise OTEL_BSP_MAX_QUEUE_SIZE."
                .into()
        });
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.batches.force_flush()
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.batches.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.batches.set_resource(resource);
    }
}

impl SpanExporter for Exporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len();
        self.room.fetch_add(spans, Relaxed);
        if let Err(error) = self.otlp.export(batch).await {
            self.losses.add(spans);
            self.losses.warn(|| format!("some traces could not be exported: {error}"));
        }
        // The SDK would log the error again for every batch.
        Ok(())
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}
