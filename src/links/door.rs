//! Accepts sockets, and bounds those that have yet to sign in.
//!
//! Past the bound the oldest stranger goes. Leaving the newest in the kernel's backlog would let sockets that
//! stall keep out those who can sign in.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use super::Pause;

const STRANGERS_MAX: usize = 256;

/// How long a listener is left alone after an accept fails for want of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Door {
    listener: TcpListener,
    /// While it is on, new connections wait in the backlog.
    pause: Pause,
    /// Oldest first.
    strangers: VecDeque<oneshot::Sender<()>>,
}

/// A socket's place among the strangers, which it gives up by dropping this.
pub struct Stranger(oneshot::Receiver<()>);

impl Door {
    pub fn new(listener: std::net::TcpListener, pause: Pause) -> io::Result<Self> {
        Ok(Self { listener: TcpListener::from_std(listener)?, pause, strangers: VecDeque::new() })
    }

    pub async fn accept(&mut self) -> (TcpStream, Stranger) {
        // Those accepted already get their turn first, so that a burst does not push out its own.
        tokio::task::yield_now().await;
        let socket = loop {
            self.pause.ended().await;
            let accepted = tokio::select! {
                biased;
                () = self.pause.begun() => continue,
                accepted = self.listener.accept() => accepted,
            };
            match accepted {
                Ok((socket, _)) => break socket,
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        };
        self.strangers.retain(|place| !place.is_closed());
        if self.strangers.len() >= STRANGERS_MAX {
            self.strangers.pop_front();
        }
        let (place, stranger) = oneshot::channel();
        self.strangers.push_back(place);
        (socket, Stranger(stranger))
    }
}

impl Stranger {
    /// Runs a sign-in, or gives `None` if that takes too long, the place is needed, or the door has shut.
    pub async fn greet<T>(&mut self, patience: Duration, sign_in: impl Future<Output = T>) -> Option<T> {
        if self.0.is_terminated() {
            return None;
        }
        tokio::select! {
            outcome = tokio::time::timeout(patience, sign_in) => outcome.ok(),
            _ = &mut self.0 => None,
        }
    }
}
