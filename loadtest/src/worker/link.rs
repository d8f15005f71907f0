//! A non-blocking connection, plain or TLS. A plain one that is idle owns no memory.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use socket2::{Domain, SockRef, Socket, Type};

use crate::orders::{Endpoint, Trust};

const READ_BYTES: usize = 32 << 10;

/// Far more than any frame or response that a run asks for.
const UNREAD_BYTES_MAX: usize = 4 << 20;

pub type Client = (Arc<ClientConfig>, ServerName<'static>);

/// Opens links to the server.
pub struct Dialer {
    registry: Registry,
    nodes: Vec<SocketAddr>,
    /// Those that have yet to be dialed in this round.
    unused: RefCell<Vec<SocketAddr>>,
    tls: Option<Client>,
}

impl Dialer {
    pub fn new(registry: Registry, endpoint: &Endpoint) -> Result<Self, String> {
        Ok(Self {
            registry,
            nodes: [&[endpoint.address], &endpoint.others[..]].concat(),
            unused: RefCell::default(),
            tls: endpoint.tls.as_ref().map(configure).transpose()?,
        })
    }

    /// Each node once a round, dead or alive. In a fixed order, a device and its sender could always meet on one.
    fn next_node(&self) -> SocketAddr {
        let mut unused = self.unused.borrow_mut();
        if unused.is_empty() {
            unused.extend(&self.nodes);
        }
        let pick = fastrand::usize(..unused.len());
        unused.swap_remove(pick)
    }

    pub fn dial(&self, source: Option<SocketAddr>, token: Token) -> io::Result<Link> {
        let server = self.next_node();
        let socket = Socket::new(Domain::for_address(server), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        // Closing with a reset leaves nothing in TIME_WAIT, so the port can be used again at once.
        socket.set_linger(Some(Duration::ZERO))?;
        if let Some(source) = source {
            socket.set_reuse_address(true)?;
            socket.bind(&source.into()).or_else(|error| match error.kind() {
                ErrorKind::AddrInUse => socket.bind(&SocketAddr::new(source.ip(), 0).into()),
                _ => Err(error),
            })?;
        }
        match socket.connect(&server.into()) {
            Err(error) if error.raw_os_error() != Some(rustix::io::Errno::INPROGRESS.raw_os_error()) => {
                return Err(error);
            }
            _ => {}
        }
        let mut link = Link { socket: TcpStream::from_std(socket.into()), held: None };
        self.registry.register(&mut link.socket, token, Interest::READABLE | Interest::WRITABLE)?;
        if let Some((config, name)) = &self.tls {
            let mut session =
                ClientConnection::new(config.clone(), name.clone()).map_err(io::Error::other)?;
            session.set_buffer_limit(None);
            link.held.get_or_insert_default().tls = Some(session.into());
        }
        Ok(link)
    }
}

pub fn configure(Trust { name, roots }: &Trust) -> Result<Client, String> {
    let certificates = match roots {
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|error| format!("cannot read {}: {error}; give --ca a PEM file", file.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut store = RootCertStore::empty();
    if store.add_parsable_certificates(certificates).0 == 0 {
        return Err("there is no certificate to trust; give --ca a PEM file that has one".into());
    }
    let mut config =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| format!("cannot set up TLS: {error}"))?
            .with_root_certificates(store)
            .with_no_client_auth();
    // Real devices share no sessions, so each must cost the server a whole handshake.
    config.resumption = rustls::client::Resumption::disabled();
    let name = name.clone().try_into().map_err(|_| format!("{name} is no TLS name; correct --target"))?;
    Ok((config.into(), name))
}

/// Where a worker's links are read to, one at a time.
pub struct Inbox {
    scratch: Box<[u8]>,
    pub bytes: Vec<u8>,
}

impl Inbox {
    pub fn new() -> Self {
        Self { scratch: vec![0; READ_BYTES].into(), bytes: Vec::new() }
    }
}

pub struct Link {
    socket: TcpStream,
    held: Option<Box<Held>>,
}

#[derive(Default)]
struct Held {
    tls: Option<Box<ClientConnection>>,
    unread: Vec<u8>,
    unsent: Vec<u8>,
}

impl Link {
    /// Sends what the socket takes now, and the rest as it drains.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.held.as_deref_mut() {
            Some(Held { tls: Some(session), .. }) => session.writer().write_all(bytes)?,
            Some(held) => held.unsent.extend_from_slice(bytes),
            None => {
                let written = write_some(&self.socket, bytes)?;
                if written < bytes.len() {
                    self.held.get_or_insert_default().unsent = bytes[written..].into();
                }
                return Ok(());
            }
        }
        self.flush()
    }

    /// Closes with a FIN, as a client that gives up does. Dropping a link resets it.
    pub fn hang_up(self) {
        _ = SockRef::from(&self.socket).set_linger(None);
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some(Held { tls, unread, unsent }) = self.held.as_deref_mut() else { return Ok(()) };
        while let Some(session) = tls.as_mut().filter(|session| session.wants_write()) {
            session.write_tls(unsent)?;
        }
        let written = write_some(&self.socket, unsent)?;
        unsent.drain(..written);
        if unsent.is_empty() {
            *unsent = Vec::new();
            if tls.is_none() && unread.is_empty() {
                self.held = None;
            }
        }
        Ok(())
    }

    /// Fills `inbox` with all that is unread. After an error it still holds what came before, which may say why.
    pub fn receive(&mut self, event: &Event, inbox: &mut Inbox) -> io::Result<()> {
        inbox.bytes.clear();
        if let Some(held) = &mut self.held {
            inbox.bytes.extend(std::mem::take(&mut held.unread));
        }
        let is_ending = event.is_read_closed() || event.is_error();
        let mut has_more = event.is_readable() || is_ending;
        while has_more {
            let count = match self.socket.read(&mut inbox.scratch) {
                Ok(0) => return Err(io::Error::other("the server closed the connection")),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                outcome => outcome?,
            };
            match self.held.as_mut().and_then(|held| held.tls.as_mut()) {
                Some(session) => decrypt(session, &inbox.scratch[..count], &mut inbox.bytes)?,
                None => inbox.bytes.extend_from_slice(&inbox.scratch[..count]),
            }
            // A short read has emptied the socket, which saves the call that would say so.
            has_more = count == READ_BYTES || is_ending;
        }
        self.flush()
    }

    /// Keeps the start of a frame or response for the next [`Self::receive`].
    pub fn keep(&mut self, unread: &[u8]) -> io::Result<()> {
        if unread.len() > UNREAD_BYTES_MAX {
            return Err(io::Error::other("the server's reply has no end"));
        }
        if !unread.is_empty() {
            self.held.get_or_insert_default().unread = unread.into();
        }
        Ok(())
    }
}

fn write_some(mut socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    if bytes.is_empty() {
        return Ok(0);
    }
    socket
        .write(bytes)
        .or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
}

fn decrypt(session: &mut ClientConnection, mut records: &[u8], plain: &mut Vec<u8>) -> io::Result<()> {
    while !records.is_empty() && session.read_tls(&mut records)? > 0 {
        let state = session.process_new_packets().map_err(io::Error::other)?;
        let start = plain.len();
        plain.resize(start + state.plaintext_bytes_to_read(), 0);
        session.reader().read_exact(&mut plain[start..])?;
    }
    Ok(())
}
