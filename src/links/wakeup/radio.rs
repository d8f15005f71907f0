//! Puts a wake-up on the wire, for a server that reaches handsets itself and for a proxy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::OnceCell;

use super::complaint::Complaint;
use crate::counters::Counters;

pub struct Radio {
    /// For IPv4 and IPv6, each opened when first needed. Without `SO_BROADCAST`, the kernel refuses them a
    /// subnet's broadcast address.
    sockets: [OnceCell<UdpSocket>; 2],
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
            self.failure.make(format_args!(
                "cannot send a wake-up to {target}: {error}; check this host's route to that network"
            ));
        })
    }

    async fn try_send(&self, target: SocketAddr) -> io::Result<()> {
        let any: IpAddr =
            if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket =
            self.sockets[usize::from(target.is_ipv6())].get_or_try_init(|| UdpSocket::bind((any, 0)));
        socket.await?.send_to(text(target).as_bytes(), target).await.map(drop)
    }
}

/// Connects, writes what a datagram would hold, and closes.
pub async fn knock(target: SocketAddr) -> io::Result<()> {
    TcpStream::connect(target).await?.write_all(text(target).as_bytes()).await
}

fn text(target: SocketAddr) -> String {
    format!("NOTIFY {target}")
}
