//! Everything that runs on Tokio: sockets that are few, long-lived or outbound, whose memory does not matter.

pub mod accept;
pub mod admin;
pub mod census;
pub mod channel;

pub mod monitor;
mod outbound;
mod pause;
pub mod readiness;
pub mod store_client;
pub mod udp_push;
pub mod wakeup;
pub mod xmpp;

use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::Notify;

pub use self::pause::Pause;
use crate::io::host;

/// The wait between a call of [`trim_memory_soon`] and the trim, in which the response is sent and freed.
const TRIM_DELAY: Duration = Duration::from_secs(3);

static TRIM_REQUESTED: Notify = Notify::const_new();

/// An error of a type that only the module below knows, such as an I/O back end or a store. It is only ever printed.
pub type BoxedError = Box<dyn std::error::Error + Send + Sync>;

/// Starts a single-threaded runtime, which runs for as long as the process lives.
pub fn start() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("links".into()).spawn(move || runtime.block_on(trim_on_request()))?;
    Ok(handle)
}

/// Has the links' thread return its free memory to the system. Call it after work that allocates megabytes, which an
/// idle thread would otherwise keep.
fn trim_memory_soon() {
    TRIM_REQUESTED.notify_one();
}

async fn trim_on_request() {
    loop {
        TRIM_REQUESTED.notified().await;
        tokio::time::sleep(TRIM_DELAY).await;
        host::trim_memory();
    }
}

/// Starts a multi-threaded runtime for a link that carries messages, which runs for as long as the process lives.
/// Its idle threads cost nothing.
pub fn start_pool(name: &str, threads: usize) -> io::Result<Handle> {
    let runtime =
        Builder::new_multi_thread().worker_threads(threads).thread_name(name).enable_all().build()?;
    Ok(Box::leak(Box::new(runtime)).handle().clone())
}

/// Awaits `future`, or waits for ever if there is none. It is for optional branches of `select!`.
async fn or_pending<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
