//! The callers of `submit` on this node who wait for their runs to end.
//!
//! A caller's event has a text in the header `Weir-Caller`, and the run's shard publishes the outcome
//! under that text's tag. The caller knows the tag before the event is stored, so no outcome can
//! come too soon.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures_util::StreamExt;
use tokio::sync::{OnceCell, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::model::{RunId, Tag};
use crate::node::RetryingStore;
use crate::protocol::{EndedRun, Storable};

type Waiting = Arc<Mutex<HashMap<u64, watch::Sender<Option<EndedRun>>>>>;

#[derive(Default)]
pub struct Callers {
    waiting: Waiting,
    /// A node subscribes only once a caller has waited on it.
    listener: OnceCell<AbortOnDropHandle<()>>,
}

pub struct Caller {
    tag: u64,
    outcome: watch::Receiver<Option<EndedRun>>,
    waiting: Waiting,
}

impl Callers {
    pub async fn add(&self, nats: &RetryingStore, tag: Tag) -> Caller {
        self.listener.get_or_init(|| self.listen(nats)).await;
        let tag = tag.to_bits();
        let outcome = self.waiting.lock().unwrap().entry(tag).or_default().subscribe();
        Caller { tag, outcome, waiting: self.waiting.clone() }
    }

    async fn listen(&self, nats: &RetryingStore) -> AbortOnDropHandle<()> {
        let (mut outcomes, waiting) =
            (nats.listen(&nats.names().outcomes("*"), None).await, self.waiting.clone());
        AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(message) = outcomes.next().await {
                let tag = message.subject.rsplit('.').next().and_then(|tag| tag.parse().ok());
                if let Some(callers) =
                    tag.and_then(|tag| waiting.lock().unwrap().get(&tag).cloned())
                    && let Ok(ended) = EndedRun::decode(&message.body)
                {
                    callers.send_replace(Some(ended));
                }
            }
        }))
    }
}

impl Caller {
    /// An id that is used again after the duplicate window gives another run with the same tag.
    pub async fn outcome_of(&mut self, run: RunId) -> EndedRun {
        let outcome = self.outcome.wait_for(|it| it.as_ref().is_some_and(|it| it.run_id == run));
        let outcome = outcome.await.expect("the sender lasts as long as any of its callers");
        outcome.clone().expect("it has just been checked")
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        let mut waiting = self.waiting.lock().unwrap();
        // The receiver goes under the lock, so that the last of several callers sees that it is.
        self.outcome = watch::Sender::default().subscribe();
        if waiting.get(&self.tag).is_some_and(watch::Sender::is_closed) {
            waiting.remove(&self.tag);
        }
    }
}
