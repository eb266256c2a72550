//! Workers that mostly finish. Otherwise they fail, stall, fall silent, answer twice, refuse in
//! every way that providers do, or lose all that they have over one run.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use futures_util::{FutureExt, StreamExt};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::plan::number_in;
use crate::model::Time;
use crate::node::RetryingStore;
use crate::node::tests::function::reply_to;
use crate::protocol::header::{
    LIMIT, PROGRESS, REQUEUE, RETRY_AFTER, SERVICE_ERROR, SERVICE_ERROR_CODE, USAGE,
};
use crate::store::Message;
use crate::store::memory::{MemoryNats, MemoryStore};

/// The numbers of the events whose work some worker has done, and when it first did.
pub type Finished = Arc<Mutex<BTreeMap<usize, Time>>>;

type Reply = &'static [(&'static str, &'static str)];

const DONE: Reply = &[];
const FAILED: Reply = &[(SERVICE_ERROR_CODE, "500")];

/// Long enough to show a slot that is held until the retry.
const LONG_RETRY: Reply = &[(SERVICE_ERROR_CODE, "503"), (RETRY_AFTER, "16")];
const PROGRESSING: (u64, Reply) = (600, &[(PROGRESS, "")]);
const LIMITED: (&str, &str) = (SERVICE_ERROR_CODE, "429");
/// The worker that gets the run of an event whose number is a multiple of this loses all its runs.
const DEADLY: usize = 47;

/// Replies, each after a pause in milliseconds. The timeout is 1000, and `max_duration` 2000.
const MISBEHAVIOURS: [&[(u64, Reply)]; 22] = [
    &[(5, &[LIMITED, (LIMIT, "window"), ("x-left", "0"), ("x-reset", "700ms")])],
    &[(5, &[(SERVICE_ERROR_CODE, "500"), ("x-limit", "30"), ("x-left", "3"), ("x-reset", "1")])],
    &[(
        5,
        &[(SERVICE_ERROR_CODE, "500"), ("x-limit", "9999"), ("x-left", "-1"), ("x-reset", "9y")],
    )],
    &[],
    &[(1500, DONE)],
    &[(1500, FAILED)],
    &[(1500, &[(SERVICE_ERROR_CODE, "500"), (USAGE, "window=3")])],
    &[(5, DONE), (300, DONE)],
    &[(5, FAILED), (150, DONE)],
    &[(5, FAILED), (300, FAILED)],
    &[PROGRESSING, (700, DONE)],
    &[PROGRESSING; 12],
    &[(5, &[(REQUEUE, "1"), (SERVICE_ERROR_CODE, "503")])],
    &[(5, &[LIMITED])],
    &[(5, &[LIMITED, (RETRY_AFTER, "0.3")])],
    &[(5, &[LIMITED, (RETRY_AFTER, "1893456000")])],
    &[(5, &[LIMITED, (RETRY_AFTER, "0.1, soon, 0.3"), (LIMIT, "window, nope, workers")])],
    &[(5, &[LIMITED, (LIMIT, "window")])],
    &[(5, &[(SERVICE_ERROR_CODE, "403"), (RETRY_AFTER, "0.2")])],
    &[(5, &[(SERVICE_ERROR_CODE, "503"), (RETRY_AFTER, "2")])],
    &[(5, &[(SERVICE_ERROR_CODE, "oops"), (SERVICE_ERROR, "two\nlines"), (USAGE, "window=lots")])],
    &[(5, &[(SERVICE_ERROR_CODE, "404")])],
];

/// Dropping it kills it, with the work that it has in hand.
pub struct Worker {
    store: MemoryStore,
    _task: AbortOnDropHandle<()>,
}

impl Worker {
    pub fn start(nats: &MemoryNats, mut rng: Rng, finished: Finished, is_limited: bool) -> Self {
        let (store, clock) = (nats.connect(), nats.clone());
        let nats = RetryingStore::new(Arc::new(store.clone()));
        let task = tokio::spawn(async move {
            let subject = nats.names().work(&"work".parse().unwrap());
            let requests = nats.listen(&subject, Some("workers")).await;
            let mut life = CancellationToken::new();
            let handle = |request: Message| {
                let mut replies = match rng.u8(..4) {
                    1 if is_limited => vec![(rng.u64(..900), LONG_RETRY)],
                    0 => rng.choice(MISBEHAVIOURS).unwrap().to_vec(),
                    _ => vec![(rng.u64(..80), DONE)],
                };
                if number_in(&request.body).is_multiple_of(DEADLY) {
                    std::mem::take(&mut life).cancel();
                    replies.clear();
                }
                let (store, finished, clock) = (nats.once(), &finished, &clock);
                let work = async move {
                    for (pause_ms, headers) in replies {
                        sleep(Duration::from_millis(pause_ms)).await;
                        if headers == DONE {
                            finished
                                .lock()
                                .unwrap()
                                .entry(number_in(&request.body))
                                .or_insert(clock.now());
                        }
                        let _ = store.publish(vec![reply_to(&request, headers)]).await;
                    }
                };
                life.clone().run_until_cancelled_owned(work).map(drop)
            };
            requests.for_each_concurrent(None, handle).await;
        });
        Self { store, _task: AbortOnDropHandle::new(task) }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.store.kill();
    }
}
