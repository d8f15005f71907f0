//! Catches a server's signals, and forwards them to its main thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow};
use crossbeam::channel::Sender;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;

use crate::server::ServerError;
use crate::server::control::Request;

/// How long the store has to close after a second stop signal.
const FORCED_STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// How many times SIGINT or SIGTERM has arrived.
static STOP_SIGNALS: AtomicUsize = AtomicUsize::new(0);

/// What a server's main thread waits for.
pub enum MainEvent {
    Signal(i32),
    /// A request from `rouse upgrade` or `rouse store backup`.
    Request(Request),
}

pub fn is_stopping() -> bool {
    STOP_SIGNALS.load(Ordering::Relaxed) > 0
}

/// Whether a second stop signal has arrived, which ends the drain.
pub fn is_stop_forced() -> bool {
    STOP_SIGNALS.load(Ordering::Relaxed) > 1
}

fn registration_error(error: std::io::Error) -> anyhow::Error {
    anyhow!("cannot catch signals: {error}")
}

/// Keeps SIGUSR2 from killing the process. One that arrives during start-up is handled afterwards.
pub fn catch_upgrades() -> Result<Signals> {
    Signals::new([SIGUSR2]).map_err(registration_error)
}

/// Forwards signals from a thread of their own, so that a second signal ends the process even if the store hangs.
pub fn forward(mut signals: Signals, events: Sender<MainEvent>) -> Result<()> {
    // Handlers run in the order in which they were added, so the reloader's flag is set before SIGHUP's event is sent.
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signals.add_signal(signal).map_err(registration_error)?;
    }
    let run = move || {
        for signal in signals.forever() {
            match signal {
                SIGHUP if is_stopping() => tracing::info!("not reloaded, since the server is stopping"),
                SIGUSR2 if is_stopping() => tracing::info!("not upgraded, since the server is stopping"),
                SIGINT | SIGTERM => {
                    let earlier = STOP_SIGNALS.fetch_add(1, Ordering::Relaxed);
                    if earlier > 0 {
                        break;
                    }
                    _ = events.send(MainEvent::Signal(signal));
                }
                _ => _ = events.send(MainEvent::Signal(signal)),
            }
        }
        std::thread::sleep(FORCED_STOP_TIMEOUT);
        tracing::error!("stopped before the store had closed; some acknowledged mail may be sent again");
        crate::log::flush();
        std::process::exit(1);
    };
    std::thread::Builder::new().name("signals".into()).spawn(run).map_err(ServerError::OutOfResources)?;
    Ok(())
}
