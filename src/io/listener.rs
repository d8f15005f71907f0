//! Opens one listening socket for each shard, all on one port.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, Type};

/// How long to retry a port that is in use. A killed server's ring keeps its listener alive for a moment.
const IN_USE_TIMEOUT: Duration = Duration::from_secs(3);
const IN_USE_RETRY_AFTER: Duration = Duration::from_millis(20);

/// The kernel lowers this to `net.core.somaxconn`.
pub const BACKLOG: i32 = 65_535;

/// The kernel takes no more output while this much is unsent, so a slow device's backlog stays in the store.
const UNSENT_BYTES_MAX: u32 = 16 << 10;

/// The kernel counts `TCP_USER_TIMEOUT` in 31 bits of milliseconds.
const SEND_TIMEOUT_MAX: Duration = Duration::from_millis(i32::MAX as u64);

/// Binds `count` sockets that share the port with each other, and with no other server. The kernel closes
/// a connection whose output goes unacknowledged or unread for `send_timeout`.
pub fn bind_shared(
    address: SocketAddr,
    count: usize,
    send_timeout: Duration,
) -> io::Result<Vec<TcpListener>> {
    let give_up_at = Instant::now() + IN_USE_TIMEOUT;
    let first = loop {
        match listen(address, false, send_timeout) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < give_up_at => {
                std::thread::sleep(IN_USE_RETRY_AFTER);
            }
            outcome => break outcome?,
        }
    };
    let address = first.local_addr()?;
    std::iter::once(Ok(first)).chain((1..count).map(|_| listen(address, true, send_timeout))).collect()
}

/// Binds a socket that shares its port with listeners that this process has, or has inherited.
pub fn bind_beside(address: SocketAddr, send_timeout: Duration) -> io::Result<TcpListener> {
    listen(address, true, send_timeout)
}

/// Sets the send timeout of the connections that the listener accepts from here on.
pub fn set_send_timeout(listener: &impl AsFd, send_timeout: Duration) -> io::Result<()> {
    SockRef::from(listener).set_tcp_user_timeout(Some(send_timeout.min(SEND_TIMEOUT_MAX)))
}

/// The first socket binds without `SO_REUSEPORT`, which would let it silently join another server's
/// sockets, and turns the option on afterwards for its siblings. Accepted sockets inherit the TCP options.
fn listen(address: SocketAddr, joins_others: bool, send_timeout: Duration) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(joins_others)?;
    socket.bind(&address.into())?;
    socket.set_reuse_port(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES_MAX)?;
    set_send_timeout(&socket, send_timeout)?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
