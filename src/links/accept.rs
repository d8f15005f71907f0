//! The accept loop that every TCP listener of the links uses, and the limit on connections that have not authenticated.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::ServerConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Pause;

/// The default limit on a listener's unauthenticated connections.
const UNAUTHENTICATED_MAX: usize = 256;

/// The wait after an accept fails for lack of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// The idle time before a TCP keepalive probe, and the interval between probes.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);

/// How long a peer has to read the last bytes and close its own side.
pub const LINGER: Duration = Duration::from_secs(2);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A connection that is either plain or behind TLS.
pub type Socket = Box<dyn Duplex>;

/// A listening socket, and how its connections are accepted.
pub struct Acceptor {
    listener: std::net::TcpListener,
    tls: Option<Arc<ArcSwap<ServerConfig>>>,
    pause: Pause,
    unauthenticated: Arc<ConnectionLimit>,
}

impl Acceptor {
    pub fn new(listener: std::net::TcpListener, tls: Option<Arc<ServerConfig>>) -> Self {
        Self::with_reloadable_tls(listener, tls.map(|config| Arc::new(ArcSwap::new(config))))
    }

    /// Each connection uses the configuration that `tls` holds when the connection is accepted.
    pub fn with_reloadable_tls(
        listener: std::net::TcpListener,
        tls: Option<Arc<ArcSwap<ServerConfig>>>,
    ) -> Self {
        Self {
            listener,
            tls,
            pause: Pause::default(),
            unauthenticated: ConnectionLimit::new(UNAUTHENTICATED_MAX),
        }
    }

    /// While `pause` is on, new connections wait in the kernel's backlog.
    pub fn with_pause(self, pause: Pause) -> Self {
        Self { pause, ..self }
    }

    /// Replaces the limit on unauthenticated connections. Several listeners may share one.
    pub fn with_limit(self, unauthenticated: Arc<ConnectionLimit>) -> Self {
        Self { unauthenticated, ..self }
    }

    pub fn pause(&self) -> &Pause {
        &self.pause
    }

    /// Accepts for ever, and runs `serve` in a new task for each connection.
    pub async fn run<F>(self, serve: impl Fn(Incoming, Unauthenticated) -> F) -> io::Result<()>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let listener = TcpListener::from_std(self.listener)?;
        loop {
            // Connections that are already accepted run first, so that a burst does not evict its own members.
            tokio::task::yield_now().await;
            self.pause.ended().await;
            let accepted = tokio::select! {
                biased;
                () = self.pause.begun() => continue,
                accepted = listener.accept() => accepted,
            };
            let Ok((tcp, _)) = accepted else {
                tokio::time::sleep(ACCEPT_BACKOFF).await;
                continue;
            };
            // This fails if the peer has already reset the connection.
            let Ok(peer) = tcp.peer_addr() else { continue };
            let tls = self.tls.as_ref().map(|config| config.load_full().into());
            let permit = self.unauthenticated.admit();
            let connection = serve(Incoming { tcp, tls }, Unauthenticated { peer, permit });
            tokio::spawn(async move {
                connection.await;
                super::trim_memory_soon();
            });
        }
    }
}

/// An accepted socket, before its TLS handshake.
pub struct Incoming {
    pub tcp: TcpStream,
    tls: Option<TlsAcceptor>,
}

/// A socket that is ready for its protocol.
pub struct Established {
    pub socket: Socket,
    pub has_client_certificate: bool,
}

impl Incoming {
    /// Has the kernel notice a peer that vanishes, for protocols whose peers may stay silent for ever.
    pub fn enable_keepalive(&self) {
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_AFTER).with_interval(KEEPALIVE_AFTER);
        _ = SockRef::from(&self.tcp).set_tcp_keepalive(&keepalive);
    }

    /// Does the TLS handshake, if the listener is behind TLS.
    pub async fn establish(self) -> io::Result<Established> {
        let Some(tls) = self.tls else {
            return Ok(Established { socket: Box::new(self.tcp), has_client_certificate: false });
        };
        let stream = tls.accept(self.tcp).await?;
        let has_client_certificate = stream.get_ref().1.peer_certificates().is_some();
        Ok(Established { socket: Box::new(stream), has_client_certificate })
    }
}

/// Counts a connection against its listener's limit. The connection's task drops it once the peer has authenticated.
pub struct Unauthenticated {
    pub peer: SocketAddr,
    permit: Permit,
}

impl Unauthenticated {
    /// Runs a step of the sign-in. Returns `None` if that takes over `limit`, or if the connection is evicted.
    pub async fn within<T>(&mut self, limit: Duration, step: impl Future<Output = T>) -> Option<T> {
        if self.permit.eviction.is_terminated() {
            return None;
        }
        tokio::select! {
            outcome = timeout(limit, step) => outcome.ok(),
            () = self.evicted() => None,
        }
    }

    pub async fn evicted(&mut self) {
        self.permit.evicted().await;
    }
}

/// Limits a set of connections by evicting the oldest. Refusing the newest would let stalled connections lock out
/// peers that can authenticate.
pub struct ConnectionLimit {
    max: usize,
    permits: Mutex<Permits>,
}

#[derive(Default)]
struct Permits {
    last_serial: u64,
    /// Dropping a sender evicts its connection.
    by_serial: BTreeMap<u64, oneshot::Sender<()>>,
}

impl ConnectionLimit {
    pub fn new(max: usize) -> Arc<Self> {
        Arc::new(Self { max, permits: Mutex::default() })
    }

    /// Adds a connection. If the set is full, the oldest is evicted.
    pub fn admit(self: &Arc<Self>) -> Permit {
        let mut permits = self.permits.lock();
        if permits.by_serial.len() >= self.max {
            permits.by_serial.pop_first();
        }
        permits.last_serial += 1;
        let serial = permits.last_serial;
        let (sender, eviction) = oneshot::channel();
        permits.by_serial.insert(serial, sender);
        Permit { limit: self.clone(), serial, eviction }
    }
}

/// A connection's membership of a [`ConnectionLimit`], which ends when this is dropped.
pub struct Permit {
    limit: Arc<ConnectionLimit>,
    serial: u64,
    eviction: oneshot::Receiver<()>,
}

impl Permit {
    /// Returns once a newer connection has evicted this one, which must then close.
    pub async fn evicted(&mut self) {
        if !self.eviction.is_terminated() {
            _ = (&mut self.eviction).await;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.limit.permits.lock().by_serial.remove(&self.serial);
    }
}

/// Writes the `last` bytes, and reads until the peer closes. Closing with input unread would send a reset, which can
/// destroy those bytes before the peer reads them.
pub async fn close(mut socket: impl AsyncRead + AsyncWrite + Unpin, last: &[u8]) {
    let closing = async {
        socket.write_all(last).await?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    _ = timeout(LINGER, closing).await;
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_full_limit_evicts_its_oldest_open_connection() {
        let limit = ConnectionLimit::new(2);
        let mut oldest = limit.admit();
        drop(limit.admit());
        let mut newer = limit.admit();
        assert!(oldest.evicted().now_or_never().is_none());
        let _newest = limit.admit();
        assert!(oldest.evicted().now_or_never().is_some() && oldest.evicted().now_or_never().is_some());
        assert!(newer.evicted().now_or_never().is_none());
    }
}
