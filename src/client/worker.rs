//! Doing the runs of a function with `worker`.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use async_nats::Message;
use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::work_subscription::{Reply, WorkSubscription};
use super::{Answer, Client, Error, Failure, Run};
use crate::model::{FunctionName, parse_duration};
use crate::protocol::header;

/// With three reports in each timeout, one can be lost and the next can still be late.
const REPORTS_PER_TIMEOUT: u32 = 3;
const SHORTEST_REPORT_INTERVAL: Duration = Duration::from_millis(10);

/// The default of `worker.timeout`, for a request that does not state its timeout.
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
/// Progress is reported for as long as the closure runs, so give its own calls a deadline, or
/// the function a `max_duration`, after which the closure's future is dropped. A panic
/// is a [`Failure::retry`]. In place of `()`, the closure may return an [`Answer`] with the run's
/// result, or a [`Usage`](super::Usage) that settles its named limits.
#[derive(Clone, Debug)]
pub struct Worker {
    pub(super) client: Client,
    pub(super) function: FunctionName,
    pub(super) grace: Option<Duration>,
}

// The closure is an `Fn`, because the compiler cannot spawn a future that calls an `AsyncFn`.
impl Worker {
    /// Bounds how long [`run_until`](Self::run_until) waits for its attempts after `shutdown`.
    /// Those that are unfinished by then are dropped and [handed back](Failure::requeue).
    ///
    /// Choose a few seconds less than the time after which the process is killed. Without a grace,
    /// the worker waits for as long as its attempts take.
    #[must_use]
    pub fn with_grace(self, grace: Duration) -> Self {
        Self { grace: Some(grace), ..self }
    }

    /// Works until the connection is closed for good, which is an error.
    pub async fn run<F, Done: Into<Answer>>(&self, work: impl Fn(Run) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<Done, Failure>>,
    {
        self.run_until(std::future::pending::<()>(), work).await
    }

    /// Works until `shutdown` completes, then takes no more runs and finishes those that it has
    /// begun, within its [grace](Self::with_grace) if it has one. Runs that were on their way to it
    /// are [handed back](Failure::requeue).
    ///
    /// Dropping the future hands back the unfinished runs too, from a task of the runtime. If the
    /// runtime ends first, weir tries them again after their timeout.
    pub async fn run_until<F, Done: Into<Answer>>(
        &self,
        shutdown: impl Future,
        work: impl Fn(Run) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<Done, Failure>>,
    {
        let mut requests = WorkSubscription::join(&self.client, &self.function).await?;
        let mut shutdown = pin!(shutdown.map(drop));
        let grace_over = CancellationToken::new();
        let mut attempts = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                () = &mut shutdown => break,
                Some(()) = attempts.next() => {}
                request = requests.next() => match request {
                    Some((request, reply)) => {
                        attempts.push(attempt(request, reply, &work, &grace_over));
                    }
                    None => {
                        while attempts.next().await.is_some() {}
                        return Err(Error::nats("the connection to NATS was closed"));
                    }
                },
            }
        }
        let grace = self.grace.unwrap_or(Duration::MAX);
        let finishing = async {
            let mut finished = pin!(attempts.collect::<()>());
            if timeout(grace, &mut finished).await.is_err() {
                grace_over.cancel();
                finished.await;
            }
        };
        let unsent = |_| Error::nats("the last replies could not be sent");
        // While the connection is down, even queueing a reply can take for ever.
        let ending = async { tokio::join!(biased; requests.leave(), finishing) };
        timeout(grace.saturating_add(FLUSH_TIMEOUT), ending).await.map_err(unsent)?;
        timeout(FLUSH_TIMEOUT, self.client.nats.flush()).await.map_err(unsent)?.map_err(Error::nats)
    }
}

async fn attempt<F, Done: Into<Answer>>(
    request: Message,
    reply: Reply,
    work: &impl Fn(Run) -> F,
    grace_over: &CancellationToken,
) where
    F: Future<Output = Result<Done, Failure>>,
{
    let run = Run(request);
    let interval = report_interval(stated_timeout(run.header(header::TIMEOUT)));
    let longest = run.header(header::MAX_DURATION).and_then(|text| parse_duration(text).ok());
    let must_accept = run.header(header::ACCEPT_WITHIN).is_some();
    let working = async {
        if must_accept {
            reply.report_progress().await;
        }
        let mut outcome = pin!(
            AssertUnwindSafe(async { work(run).await.map(Into::<Answer>::into) }).catch_unwind()
        );
        loop {
            match timeout(interval, &mut outcome).await {
                Ok(Ok(Ok(answer))) => break Ok(answer),
                Ok(Ok(Err(failure))) => break Err(failure),
                Ok(Err(panic)) => break Err(panicked(&*panic)),
                Err(_) => reply.report_progress().await,
            }
        }
    };
    let too_long = |_| Err(Failure::retry("the attempt took longer than max_duration"));
    let working =
        timeout(longest.unwrap_or(Duration::MAX), working).map(|it| it.unwrap_or_else(too_long));
    // The closure's future is dropped before the run goes back, so no two workers have it at once.
    let (headers, body) = match grace_over.run_until_cancelled(working).await {
        Some(Ok(answer)) => answer.into_reply(),
        Some(Err(failure)) => (failure.headers(), Bytes::new()),
        None => (Failure::requeue().headers(), Bytes::new()),
    };
    reply.finish(headers, body).await;
}

fn stated_timeout(header: Option<&str>) -> Duration {
    header.and_then(|text| parse_duration(text).ok()).unwrap_or(DEFAULT_TIMEOUT)
}

pub(super) fn report_interval(timeout: Duration) -> Duration {
    (timeout / REPORTS_PER_TIMEOUT).max(SHORTEST_REPORT_INTERVAL)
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
