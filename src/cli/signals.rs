//! Turns a server's signals into orders for its main thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam::channel::Sender;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;

use crate::server::control::Request;
use crate::server::out_of_resources;

/// How long the store has to close after a second signal.
const LAST_SYNC_WITHIN: Duration = Duration::from_secs(2);

static STOPS: AtomicUsize = AtomicUsize::new(0);

pub enum Order {
    Signal(i32),
    Request(Request),
}

pub fn is_stopped() -> bool {
    STOPS.load(Ordering::Relaxed) > 0
}

/// Whether there has been a second signal to stop.
pub fn is_hurried() -> bool {
    STOPS.load(Ordering::Relaxed) > 1
}

fn uncaught(error: std::io::Error) -> String {
    format!("cannot catch signals: {error}")
}

/// A SIGUSR2 from here on kills nothing, and is heeded once the start is over.
pub fn catch_upgrades() -> Result<Signals, String> {
    Signals::new([SIGUSR2]).map_err(uncaught)
}

/// On a thread of its own, so that a second signal ends the process even if the store hangs.
pub fn forward(mut signals: Signals, orders: Sender<Order>) -> Result<(), String> {
    // Handlers run in the order that they were added, so a reload has been noted before its order comes.
    [SIGINT, SIGTERM, SIGHUP]
        .into_iter()
        .try_for_each(|signal| signals.add_signal(signal))
        .map_err(uncaught)?;
    let run = move || {
        for signal in signals.forever() {
            match signal {
                SIGHUP if is_stopped() => tracing::info!("not reloaded, since the server is stopping"),
                SIGUSR2 if is_stopped() => tracing::info!("not upgraded, since the server is stopping"),
                SIGINT | SIGTERM if STOPS.fetch_add(1, Ordering::Relaxed) > 0 => break,
                _ => _ = orders.send(Order::Signal(signal)),
            }
        }
        std::thread::sleep(LAST_SYNC_WITHIN);
        tracing::error!("stopped before the store had closed; some acknowledged mail may be sent again");
        crate::log::flush();
        std::process::exit(1);
    };
    std::thread::Builder::new().name("signals".into()).spawn(run).map(drop).map_err(out_of_resources)
}
