//! Reserves ports for the servers that a run starts.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, anyhow};
use socket2::{Domain, Socket, Type};

/// Kept until the run ends, since clients go on dialling a server that has been killed.
static RESERVED: Mutex<Vec<Socket>> = Mutex::new(Vec::new());

/// A TCP port on loopback that no other program is given, before its server listens or while that is down.
///
/// Linux gives a port that any socket is bound to neither to a bind to port 0 nor to an outgoing connection. The server
/// can still listen on it, since both sockets have `SO_REUSEADDR` and this one does not listen.
pub fn reserve() -> Result<SocketAddr> {
    let (socket, address) = bind().map_err(|error| anyhow!("cannot find a free port: {error}; free some"))?;
    RESERVED.lock().unwrap_or_else(PoisonError::into_inner).push(socket);
    Ok(address)
}

fn bind() -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok((socket, address))
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_reserved_port_goes_only_to_a_server_that_asks_for_it() {
        let reserved = Vec::from_iter((0..50).map(|_| reserve().unwrap()));
        // The kernel picks at random among some 7,000 ports, so these would get an unreserved one dozens of times.
        for _ in 0..5000 {
            let picked = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap();
            assert!(!reserved.contains(&picked), "{picked} was handed out");
        }
        for address in reserved {
            assert!(TcpStream::connect(address).is_err());
            let _server = TcpListener::bind(address).unwrap();
            TcpStream::connect(address).unwrap();
        }
    }
}
