//! Sends wake-ups to handsets, both for a server that reaches them directly and for a proxy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::log::LogThrottle;
use crate::metrics::Counters;

/// Datagrams to neighbours that do not answer ARP fill a socket's buffer for seconds. A socket that stays full for
/// this long is replaced, so that those datagrams delay no others.
const SEND_TIMEOUT: Duration = Duration::from_millis(10);

pub struct WakeSender {
    /// One socket for IPv4 and one for IPv6, each opened when first needed. They lack `SO_BROADCAST`, so the kernel
    /// refuses to send to a subnet's broadcast address.
    sockets: [Mutex<Option<Arc<UdpSocket>>>; 2],
    counters: Arc<Counters>,
    failure_log: LogThrottle,
}

impl WakeSender {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { sockets: Default::default(), counters, failure_log: LogThrottle::default() }
    }

    /// Sends a wake-up datagram. A success is counted, and a failure logged.
    pub async fn send_udp(&self, target: SocketAddr) -> io::Result<()> {
        self.try_send(target).await.inspect(|()| self.counters.wakeups.add(1)).inspect_err(|error| {
            if self.failure_log.is_due() {
                tracing::warn!(
                    "cannot send a wake-up to {target}: {error}; check this host's route to that network"
                );
            }
        })
    }

    async fn try_send(&self, target: SocketAddr) -> io::Result<()> {
        let (payload, cached) = (payload(target), &self.sockets[usize::from(target.is_ipv6())]);
        let existing = cached.lock().clone();
        if let Some(socket) = existing
            && let Ok(sent) = timeout(SEND_TIMEOUT, socket.send_to(payload.as_bytes(), target)).await
        {
            return sent.map(drop);
        }
        let any: IpAddr =
            if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = Arc::new(UdpSocket::bind((any, 0)).await?);
        *cached.lock() = Some(socket.clone());
        socket.send_to(payload.as_bytes(), target).await.map(drop)
    }
}

/// Sends a wake-up over TCP: connects, writes the same bytes as in a datagram, and closes.
pub async fn send_tcp(target: SocketAddr) -> io::Result<()> {
    TcpStream::connect(target).await?.write_all(payload(target).as_bytes()).await
}

fn payload(target: SocketAddr) -> String {
    format!("NOTIFY {target}")
}
