//! Receives the datagrams that wake a worker's sleeping devices.
//!
//! The server limits datagrams by address, so each device claims an address of its own where the range has enough.
//! One socket receives for all those addresses, since a datagram names the one that it was sent to. In a smaller
//! range the devices that share an address differ by port, with a socket for each port.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
use socket2::{Domain, Socket, Type};

use crate::control::Plan;
use crate::wake_network::WakeNetwork;

/// The server sends a tenth of a second's datagrams together.
const BUFFER_BYTES: usize = 4 << 20;

/// The token of the first socket. Devices and senders have lower ones.
pub const FIRST_TOKEN: usize = usize::MAX / 2;

pub struct WakeListener<'a> {
    network: &'a WakeNetwork,
    first_device: u32,
    /// Each socket and its port. Socket `n` serves the devices on the `n`th pass through the range.
    sockets: Vec<(UdpSocket, u16)>,
}

impl<'a> WakeListener<'a> {
    pub fn open(registry: &Registry, plan: &'a Plan) -> io::Result<Self> {
        let network = &plan.wake_network;
        let mut sockets = Vec::new();
        for number in 0..network.ports_for(plan.devices) as usize {
            let mut socket = bind(network)?;
            registry.register(&mut socket, Token(FIRST_TOKEN + number), Interest::READABLE)?;
            let port = socket.local_addr()?.port();
            sockets.push((socket, port));
        }
        Ok(Self { network, first_device: plan.first, sockets })
    }

    /// Where the device with this number listens.
    pub fn address_of(&self, device: u32) -> SocketAddr {
        let (_, port) = self.sockets[((device - self.first_device) / self.network.address_count()) as usize];
        SocketAddr::new(self.network.address_of(device), port)
    }

    /// Reads every datagram that waits on a socket, and passes the index of its device to `wake`.
    pub fn receive(&self, token: Token, mut wake: impl FnMut(u32)) {
        let (number, count) = (token.0 - FIRST_TOKEN, self.network.address_count());
        let mut buffer = [0; 64];
        while let Ok(length) = self.sockets[number].0.recv(&mut buffer) {
            let target = parse_target(&buffer[..length]);
            if let Some(position) = target.and_then(|target| self.network.position_of(target.ip())) {
                wake(number as u32 * count + (position + count - self.first_device % count) % count);
            }
        }
    }
}

fn bind(network: &WakeNetwork) -> io::Result<UdpSocket> {
    let first = network.address_of(0);
    let local = if network.address_count() == 1 {
        first
    } else if first.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        IpAddr::from(Ipv6Addr::UNSPECIFIED)
    };
    let local = SocketAddr::new(local, 0);
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
    if first.is_loopback() {
        // Otherwise the wildcard address would be open to other hosts.
        socket.bind_device(Some(b"lo"))?;
    }
    socket.bind(&local.into())?;
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    Ok(UdpSocket::from_std(socket.into()))
}

fn parse_target(datagram: &[u8]) -> Option<SocketAddr> {
    str::from_utf8(datagram).ok()?.strip_prefix("NOTIFY ")?.parse().ok()
}
