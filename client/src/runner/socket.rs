//! The connection to the server, plain or behind TLS. It is read only when it has input.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Bounds the time of an attempt, however many addresses a host has.
const ADDRESSES_PER_ATTEMPT: usize = 3;

pub struct Socket {
    pub tcp: TcpStream,
    tls: Option<ClientConnection>,
}

impl Socket {
    pub fn connect(
        host: &str,
        port: u16,
        first_address: u32,
        tls: Option<&Arc<ClientConfig>>,
    ) -> io::Result<Self> {
        let mut addresses = Vec::from_iter((host, port).to_socket_addrs()?);
        let first = first_address as usize % addresses.len().max(1);
        addresses.rotate_left(first);
        let mut tcp = Err(io::Error::other("the host has no address"));
        for address in addresses.iter().take(ADDRESSES_PER_ATTEMPT) {
            tcp = tcp.or_else(|_| TcpStream::connect_timeout(address, CONNECT_TIMEOUT));
        }
        let tcp = tcp?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(WRITE_TIMEOUT))?;
        tcp.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let secure = |settings: &Arc<ClientConfig>| {
            let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
            let mut session = ClientConnection::new(settings.clone(), name).map_err(io::Error::other)?;
            session.set_buffer_limit(None);
            io::Result::Ok(session)
        };
        Ok(Self { tcp, tls: tls.map(secure).transpose()? })
    }

    /// Under TLS the bytes wait for the handshake, which goes on as the socket is read.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(session) = &mut self.tls else { return self.tcp.write_all(bytes) };
        session.writer().write_all(bytes)?;
        // rustls would write to the socket by `writev`, which raises SIGPIPE in a C program.
        let mut records = Vec::new();
        while session.wants_write() {
            session.write_tls(&mut records)?;
        }
        self.tcp.write_all(&records)
    }

    /// Appends what one read gives, even if the end of the connection follows it. The end is returned as an error.
    pub fn receive(&mut self, input: &mut Vec<u8>) -> io::Result<()> {
        let ended = || io::Error::new(ErrorKind::UnexpectedEof, "the server has closed the connection");
        let Some(session) = &mut self.tls else {
            let mut buffer = [0; 4096];
            let size = self.tcp.read(&mut buffer)?;
            input.extend_from_slice(&buffer[..size]);
            return if size == 0 { Err(ended()) } else { Ok(()) };
        };
        session.read_tls(&mut self.tcp)?;
        let processed = session.process_new_packets();
        let is_open =
            session.reader().read_to_end(input).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let answered = self.send(&[]);
        processed.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        if is_open { answered } else { Err(ended()) }
    }
}

/// The address from which this host would now reach `peer`. Nothing is sent.
pub fn source_address(peer: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(peer).and_then(|()| socket.local_addr()).ok().map(|local| local.ip())
}
