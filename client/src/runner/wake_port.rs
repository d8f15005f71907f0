//! Where a sleeping device listens. What comes there proves nothing, so it is not read.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

/// How many free UDP ports it tries, for one that is free on TCP too.
const TRIES: usize = 8;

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
            let tcp = with_tcp.then(|| TcpListener::bind(address)).transpose()?;
            udp.set_nonblocking(true)?;
            tcp.iter().try_for_each(|tcp| tcp.set_nonblocking(true))?;
            Ok(Self { address, udp, tcp })
        };
        (1..TRIES).fold(bind(), |bound, _| bound.or_else(|_| bind()))
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        [self.udp.as_fd()].into_iter().chain(self.tcp.as_ref().map(AsFd::as_fd))
    }

    /// Takes what is waiting, up to a bound, and says whether there was any.
    pub fn take(&self) -> bool {
        let take_one = || {
            let has_connection = self.tcp.as_ref().is_some_and(|tcp| tcp.accept().is_ok());
            self.udp.recv(&mut [0]).is_ok() || has_connection
        };
        (0..256).take_while(|_| take_one()).count() > 0
    }
}
