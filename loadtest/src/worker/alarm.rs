//! Hears the datagrams that wake a worker's sleeping devices.
//!
//! The server limits datagrams by address, so each device claims a loopback address of its own. One socket
//! hears them all, and a datagram names the address that it was sent to.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
use socket2::{Domain, Socket, Type};

/// The codes that are set aside for test networks.
pub const MCC: &str = "001";
pub const MNC: &str = "01";

/// The devices' addresses.
pub const RANGE: &str = "127.128.0.0/9";
const FIRST: u32 = Ipv4Addr::new(127, 128, 0, 1).to_bits();
const ADDRESSES: u32 = (1 << 23) - 2;

/// The server sends a tenth of a second's datagrams together.
const BUFFER_BYTES: usize = 4 << 20;

pub fn address_of(device: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST + device % ADDRESSES)
}

pub struct Alarm {
    socket: UdpSocket,
    pub port: u16,
}

impl Alarm {
    pub fn open(registry: &Registry, token: Token) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        // It takes any address, but only on loopback.
        socket.bind_device(Some(b"lo"))?;
        socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into())?;
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
        let mut socket = UdpSocket::from_std(socket.into());
        registry.register(&mut socket, token, Interest::READABLE)?;
        Ok(Self { port: socket.local_addr()?.port(), socket })
    }

    /// The device that each waiting datagram is for, counted from `first`.
    pub fn rings(&self, first: u32) -> impl Iterator<Item = u32> {
        let mut buffer = [0; 64];
        let datagrams = std::iter::from_fn(move || {
            let length = self.socket.recv(&mut buffer).ok()?;
            Some(target(&buffer[..length]))
        });
        let places = datagrams.flatten().filter_map(|target| target.ip().to_bits().checked_sub(FIRST));
        places.map(move |place| (place + ADDRESSES - first % ADDRESSES) % ADDRESSES)
    }
}

fn target(datagram: &[u8]) -> Option<SocketAddrV4> {
    str::from_utf8(datagram).ok()?.strip_prefix("NOTIFY ")?.parse().ok()
}
