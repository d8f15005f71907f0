//! Tracks how far a connection's current request has got, for two things that hyper does not offer.
//!
//! hyper has one timeout for both an idle connection and a slow head, where the proxy has `limits.keep_alive` and
//! `limits.request_timeout`. And hyper answers a head that it cannot parse with a bare status, where each of the
//! proxy's replies has a cause and a tracking id.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::config::Limits;
use crate::links::accept::Socket;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// The last response has been flushed, and no input has come since.
    Idle,
    ReadingHead,
    ReadingBody,
    Handling,
    Responding,
}

/// A connection's phase, and the deadline for leaving it.
pub struct Tracker {
    state: watch::Sender<(Phase, Instant)>,
    keep_alive: Duration,
    request_timeout: Duration,
}

impl Tracker {
    /// The first request's time starts now, and so includes the TLS handshake.
    pub fn new(limits: &Limits) -> Self {
        Self {
            state: watch::Sender::new((Phase::ReadingHead, Instant::now() + *limits.request_timeout)),
            keep_alive: *limits.keep_alive,
            request_timeout: *limits.request_timeout,
        }
    }

    pub fn phase(&self) -> Phase {
        self.state.borrow().0
    }

    pub fn deadline(&self) -> Instant {
        self.state.borrow().1
    }

    pub fn enter(&self, phase: Phase) {
        let deadline = match phase {
            Phase::Idle => Instant::now() + self.keep_alive,
            // A head and its body share one deadline.
            Phase::ReadingBody => self.deadline(),
            Phase::ReadingHead | Phase::Handling | Phase::Responding => Instant::now() + self.request_timeout,
        };
        self.state.send_replace((phase, deadline));
    }

    /// Returns once a phase has outlasted its deadline.
    pub async fn expired(&self) {
        let mut changes = self.state.subscribe();
        while timeout_at(self.deadline(), changes.changed()).await.is_ok() {}
    }
}

/// The socket as hyper sees it.
pub struct TrackedSocket<'a> {
    pub socket: &'a mut Socket,
    pub tracker: &'a Tracker,
}

impl AsyncRead for TrackedSocket<'_> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        if self.tracker.phase() == Phase::Idle {
            self.tracker.enter(Phase::ReadingHead);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TrackedSocket<'_> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match self.tracker.phase() {
            // No request is being served, so this is hyper's own reply to a head that it cannot parse.
            Phase::Idle | Phase::ReadingHead => Poll::Ready(Ok(bytes.len())),
            Phase::ReadingBody | Phase::Handling | Phase::Responding => {
                Pin::new(&mut self.socket).poll_write(cx, bytes)
            }
        }
    }

    /// hyper flushes once it has written the whole of a response, and parses the next head only after that.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
        if self.tracker.phase() == Phase::Responding {
            self.tracker.enter(Phase::Idle);
        }
        Poll::Ready(Ok(()))
    }

    /// Leaves the socket open, since its owner may still have a last reply to write.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
