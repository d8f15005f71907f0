//! What runs on the one small Tokio runtime: few, long-lived or outbound sockets, where density is no object.

pub mod accept;
pub mod admin;
pub mod channel;
mod door;
pub mod monitor;
mod outbound;
pub mod store_client;
pub mod udp_push;
pub mod wakeup;
pub mod xmpp;

use std::io;

use tokio::runtime::{Builder, Handle};

/// Starts the runtime on a thread of its own, for as long as the process lives.
pub fn start() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("links".into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

/// For a branch of `select!` that may have nothing to wait for.
async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
