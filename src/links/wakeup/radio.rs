//! Puts a wake-up on the wire, for a server that reaches handsets itself and for a proxy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::log::Complaint;
use crate::metrics::Counters;

/// Datagrams to neighbours that do not answer ARP fill a socket for seconds. One that has no room for this long
/// is replaced, so that they hold up nobody else.
const ROOM_WITHIN: Duration = Duration::from_millis(10);

pub struct Radio {
    /// For IPv4 and IPv6, each opened when first needed. Without `SO_BROADCAST`, the kernel refuses them a
    /// subnet's broadcast address.
    sockets: [Mutex<Option<Arc<UdpSocket>>>; 2],
    counters: Arc<Counters>,
    failure: Complaint,
}

impl Radio {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { sockets: Default::default(), counters, failure: Complaint::default() }
    }

    /// Sends a datagram, and counts or logs it.
    pub async fn send(&self, target: SocketAddr) -> io::Result<()> {
        self.try_send(target).await.inspect(|()| self.counters.wakeups.add(1)).inspect_err(|error| {
            if self.failure.is_due() {
                tracing::warn!(
                    "cannot send a wake-up to {target}: {error}; check this host's route to that network"
                );
            }
        })
    }

    async fn try_send(&self, target: SocketAddr) -> io::Result<()> {
        let (text, place) = (text(target), &self.sockets[usize::from(target.is_ipv6())]);
        let known = place.lock().clone();
        if let Some(socket) = known
            && let Ok(sent) = timeout(ROOM_WITHIN, socket.send_to(text.as_bytes(), target)).await
        {
            return sent.map(drop);
        }
        let any: IpAddr =
            if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = Arc::new(UdpSocket::bind((any, 0)).await?);
        *place.lock() = Some(socket.clone());
        socket.send_to(text.as_bytes(), target).await.map(drop)
    }
}

/// Connects, writes what a datagram would hold, and closes.
pub async fn knock(target: SocketAddr) -> io::Result<()> {
    TcpStream::connect(target).await?.write_all(text(target).as_bytes()).await
}

fn text(target: SocketAddr) -> String {
    format!("NOTIFY {target}")
}
