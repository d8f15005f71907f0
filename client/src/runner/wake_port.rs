//! The port where a sleeping device listens for wake-ups. They are not authenticated, so their content is ignored.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

/// How many free UDP ports are tried, to find one that is free on TCP too.
const TRIES: usize = 8;

/// The most datagrams, and the most connections, that one call takes.
const TAKEN_MAX: usize = 256;

pub struct WakePort {
    pub address: SocketAddr,
    udp: UdpSocket,
    tcp: Option<TcpListener>,
}

impl WakePort {
    pub fn bind(address: SocketAddr, with_tcp: bool) -> io::Result<Self> {
        let bind = || {
            let udp = UdpSocket::bind(address)?;
            let address = udp.local_addr()?;
            let tcp = if with_tcp { Some(TcpListener::bind(address)?) } else { None };
            udp.set_nonblocking(true)?;
            if let Some(tcp) = &tcp {
                tcp.set_nonblocking(true)?;
            }
            Ok(Self { address, udp, tcp })
        };
        for _ in 1..TRIES {
            if let Ok(port) = bind() {
                return Ok(port);
            }
        }
        bind()
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        [self.udp.as_fd()].into_iter().chain(self.tcp.as_ref().map(AsFd::as_fd))
    }

    /// Discards the waiting datagrams and connections, up to a bound, and returns whether there were any.
    pub fn take(&self) -> bool {
        let mut has_any = false;
        for _ in 0..TAKEN_MAX {
            let has_connection = self.tcp.as_ref().is_some_and(|tcp| tcp.accept().is_ok());
            let has_datagram = self.udp.recv(&mut [0]).is_ok();
            if !has_connection && !has_datagram {
                break;
            }
            has_any = true;
        }
        has_any
    }
}
