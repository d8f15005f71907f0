//! What runs on Tokio: few, long-lived or outbound sockets, where density is no object.

pub mod accept;
pub mod admin;
pub mod census;
pub mod channel;
mod door;
pub mod monitor;
mod outbound;
mod pause;
pub mod store_client;
pub mod udp_push;
pub mod wakeup;
pub mod xmpp;

use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

pub use self::pause::Pause;
use crate::io::host;

const TRIM_EVERY: Duration = Duration::from_secs(3);

/// Starts a runtime on a thread of its own, for as long as the process lives.
pub fn start() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("links".into()).spawn(move || runtime.block_on(keep_trimming()))?;
    Ok(handle)
}

/// Issuing a fleet's codes takes megabytes, which the thread would otherwise keep.
async fn keep_trimming() {
    loop {
        tokio::time::sleep(TRIM_EVERY).await;
        host::trim_memory();
    }
}

/// The same for a link that carries messages, with as many threads as the shards have. Idle ones cost nothing.
pub fn start_pool(name: &str, threads: usize) -> io::Result<Handle> {
    let runtime =
        Builder::new_multi_thread().worker_threads(threads).thread_name(name).enable_all().build()?;
    Ok(Box::leak(Box::new(runtime)).handle().clone())
}

/// For a branch of `select!` that may have nothing to wait for.
async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
