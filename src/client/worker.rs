//! Doing the runs of a function with `worker`.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use async_nats::{HeaderMap, Message, Subject};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::failure::usage_headers;
use super::{Error, Failure, Run, Usage};
use crate::model::parse_duration;

/// Each queue group gets its own copy of a run, so all workers of a function must share one.
const QUEUE_GROUP: &str = "workers";

/// With three to a timeout, one report can be lost and the next still be late.
const REPORTS_PER_TIMEOUT: u32 = 3;
const SHORTEST_REPORT_INTERVAL: Duration = Duration::from_millis(10);

/// For a request that does not state its timeout.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// How long the last replies may take to leave, should the connection be down.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// Calls a closure for each attempt at a run, and replies with its result.
///
/// ```no_run
/// # async fn example(client: weir::Client) -> Result<(), weir::Error> {
/// # async fn ask_the_model(prompt: &str) -> std::io::Result<u16> { Ok(200) }
/// use std::time::Duration;
/// use weir::Failure;
///
/// #[derive(serde::Deserialize)]
/// struct Chat { prompt: String }
///
/// let work = async |run: weir::Run| {
///     let chat: Chat = run.data()?;
///     match ask_the_model(&chat.prompt).await? {
///         200 => Ok(()),
///         429 => Err(Failure::rate_limited(Duration::from_secs(20))),
///         400 => Err(Failure::fatal("the prompt was refused")),
///         status => Err(Failure::retry(format!("status {status}"))),
///     }
/// };
/// client.worker("chat")?.run_until(tokio::signal::ctrl_c(), work).await
/// # }
/// ```
///
/// Each attempt starts as soon as it arrives, because a queue here would undo the throttle's
/// spacing. The function's `max_in_flight` bounds their number. They share one task, so the closure
/// may borrow, and must leave blocking work to [`tokio::task::spawn_blocking`].
///
/// Progress is reported for as long as the closure runs, so give its own calls a deadline. A panic
/// is a [`Failure::retry`]. A closure that returns a [`Usage`] in place of `()` settles the run's
/// named limits with it.
#[derive(Clone, Debug)]
pub struct Worker {
    pub(super) nats: async_nats::Client,
    pub(super) subject: String,
}

// The closure is an `Fn`, because the compiler cannot spawn a future that calls an `AsyncFn`.
impl Worker {
    /// Works until the connection is closed for good, which is an error.
    pub async fn run<F, Done: Into<Usage>>(&self, work: impl Fn(Run) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<Done, Failure>>,
    {
        self.run_until(std::future::pending::<()>(), work).await
    }

    /// Works until `shutdown` completes, then takes no more runs and finishes those that it has.
    ///
    /// Dropping the future abandons them instead, and weir tries them again after their timeout.
    pub async fn run_until<F, Done: Into<Usage>>(
        &self,
        shutdown: impl Future,
        work: impl Fn(Run) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<Done, Failure>>,
    {
        let subscribed = self.nats.queue_subscribe(self.subject.clone(), QUEUE_GROUP.into()).await;
        let mut requests = subscribed.map_err(Error::nats)?;
        let mut shutdown = pin!(shutdown.map(drop));
        let mut attempts = FuturesUnordered::new();
        let mut draining = false;
        loop {
            tokio::select! {
                () = &mut shutdown, if !draining => {
                    draining = true;
                    // This fails only on a closed connection, which ends the requests too.
                    let _ = requests.drain().await;
                }
                Some(()) = attempts.next() => {}
                request = requests.next() => match request {
                    Some(request) => attempts.push(self.attempt(request, &work)),
                    None => break,
                },
            }
        }
        while attempts.next().await.is_some() {}
        if !draining {
            return Err(Error::nats("the connection to NATS was closed"));
        }
        let flushed = tokio::time::timeout(FLUSH_TIMEOUT, self.nats.flush()).await;
        flushed.map_err(|_| Error::nats("the last replies could not be sent"))?.map_err(Error::nats)
    }

    async fn attempt<F, Done: Into<Usage>>(&self, request: Message, work: &impl Fn(Run) -> F)
    where
        F: Future<Output = Result<Done, Failure>>,
    {
        let Some(reply_to) = request.reply.clone() else { return };
        let run = Run(request);
        let interval = report_interval(stated_timeout(run.header("Weir-Timeout")));
        let mut outcome = pin!(
            AssertUnwindSafe(async { work(run).await.map(Into::<Usage>::into) }).catch_unwind()
        );
        let headers = loop {
            match tokio::time::timeout(interval, &mut outcome).await {
                Ok(Ok(Ok(usage))) => break usage_headers(&usage),
                Ok(Ok(Err(failure))) => break failure.headers(),
                Ok(Err(panic)) => break panicked(&*panic).headers(),
                Err(_) => self.reply(&reply_to, progress()).await,
            }
        };
        self.reply(&reply_to, headers).await;
    }

    async fn reply(&self, to: &Subject, headers: HeaderMap) {
        if let Err(error) = self.nats.publish_with_headers(to.clone(), headers, "".into()).await {
            tracing::warn!(%error, "cannot reply to weir, which will try the run again");
        }
    }
}

fn stated_timeout(header: Option<&str>) -> Duration {
    header.and_then(|text| parse_duration(text).ok()).unwrap_or(DEFAULT_TIMEOUT)
}

pub(super) fn report_interval(timeout: Duration) -> Duration {
    (timeout / REPORTS_PER_TIMEOUT).max(SHORTEST_REPORT_INTERVAL)
}

fn progress() -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("Weir-Progress", "1");
    headers
}

fn panicked(payload: &(dyn Any + Send)) -> Failure {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(payload.downcast_ref::<&str>().copied());
    Failure::retry(format_args!("the worker panicked: {}", message.unwrap_or("no message")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_is_reported_well_within_any_timeout_but_never_in_a_spin() {
        let millis = |timeout| report_interval(stated_timeout(timeout)).as_millis();
        assert_eq!(
            [Some("1.5"), Some("0"), Some("-1"), None].map(millis),
            [500, 10, 10_000, 10_000]
        );
    }
}
