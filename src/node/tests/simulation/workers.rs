//! Workers that mostly finish, and otherwise fail, stall, fall silent or answer twice.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use futures_util::StreamExt;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::plan::number_in;
use crate::node::Persistent;
use crate::protocol::header::{PROGRESS, RETRY_AFTER, SERVICE_ERROR_CODE};
use crate::store::memory::{MemoryNats, MemoryStore};
use crate::store::{Message, Store};

/// The numbers of the events whose work some worker has done.
pub type Finished = Arc<Mutex<BTreeSet<usize>>>;

type Reply = &'static [(&'static str, &'static str)];

const DONE: Reply = &[];
const FAILED: Reply = &[(SERVICE_ERROR_CODE, "500")];

/// Replies, each after a pause in milliseconds. The timeout is 1000.
const MISBEHAVIOURS: [&[(u64, Reply)]; 9] = [
    &[],
    &[(1500, DONE)],
    &[(1500, FAILED)],
    &[(5, DONE), (300, DONE)],
    &[(5, FAILED), (150, DONE)],
    &[(5, FAILED), (300, FAILED)],
    &[(700, &[(PROGRESS, "")]), (700, DONE)],
    &[(5, &[(SERVICE_ERROR_CODE, "429"), (RETRY_AFTER, "0.3")])],
    &[(5, &[(SERVICE_ERROR_CODE, "404")])],
];

/// Dropping it kills it, with the work that it has in hand.
pub struct Worker {
    store: MemoryStore,
    _task: AbortOnDropHandle<()>,
}

impl Worker {
    pub fn start(nats: &MemoryNats, mut rng: Rng, finished: Finished) -> Self {
        let store = nats.connect();
        let nats = Persistent::new(Arc::new(store.clone()));
        let task = tokio::spawn(async move {
            let subject = nats.names().work(&"work".parse().unwrap());
            let requests = nats.listen(&subject, Some("workers")).await;
            let handle = |request| {
                let replies = match rng.u8(..4) {
                    0 => rng.choice(MISBEHAVIOURS).unwrap().to_vec(),
                    _ => vec![(rng.u64(..80), DONE)],
                };
                work(nats.once(), request, replies, &finished)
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

async fn work(
    store: &dyn Store,
    request: Message,
    replies: Vec<(u64, Reply)>,
    finished: &Finished,
) {
    for (pause_ms, headers) in replies {
        sleep(Duration::from_millis(pause_ms)).await;
        if headers == DONE {
            finished.lock().unwrap().insert(number_in(&request.headers));
        }
        let reply = Message::new(request.reply.clone().expect("a request"), "");
        let headers = headers.iter().copied().collect();
        let _ = store.publish(vec![Message { headers, ..reply }]).await;
    }
}
