//! What the nodes on this thread log, stamped with virtual time.

use std::cell::RefCell;
use std::sync::Once;
use std::{fmt, io};

use tokio::time::Instant;
use tracing_subscriber::fmt::format::Writer;

use super::sabotage::Trap;

thread_local! {
    static LOG: RefCell<Option<(Instant, Vec<String>)>> = const { RefCell::new(None) };
}

/// Forgets the lines so far.
pub fn start() {
    static SUBSCRIBE: Once = Once::new();
    SUBSCRIBE.call_once(|| {
        let no_time: fn(&mut Writer) -> fmt::Result = |_| Ok(());
        let logger = tracing_subscriber::fmt().with_env_filter("weir=debug").with_timer(no_time);
        logger.with_target(false).with_ansi(false).with_writer(|| ThisThread).init();
    });
    LOG.set(Some((Instant::now(), Vec::new())));
}

pub fn lines() -> Vec<String> {
    LOG.with_borrow(|log| log.iter().flat_map(|(_, lines)| lines.clone()).collect())
}

/// A node survives a panic or a broken record by restarting an actor, so only its log shows one.
pub fn unprovoked_errors() -> Vec<String> {
    let (errors, others): (Vec<_>, _) = lines().into_iter().partition(|it| it.contains(" ERROR "));
    let traps_sprung = others.iter().filter(|line| line.contains(Trap::MESSAGE)).count();
    let is_restart = |line: &String| line.contains(Trap::MESSAGE) || line.contains("a key from");
    let (restarts, errors): (Vec<_>, Vec<_>) = errors.into_iter().partition(is_restart);
    errors.into_iter().chain(restarts.into_iter().skip(traps_sprung)).collect()
}

struct ThisThread;

impl io::Write for ThisThread {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| {
            let Some((started, lines)) = log else { return };
            let (seconds, text) = (started.elapsed().as_secs_f64(), String::from_utf8_lossy(line));
            lines.push(format!("{seconds:8.3} {}", text.trim()));
        });
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
