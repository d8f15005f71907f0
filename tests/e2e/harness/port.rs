//! Keeps a TCP port from other tests and programs while its server is not listening.
//!
//! Linux gives a port that any socket is bound to neither to a bind to port 0 nor to an outgoing connection. With
//! `SO_REUSEADDR` on both sockets, a server that asks for it by number may still listen there, if the other does not.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Mutex;

use socket2::{Domain, Socket, Type};

/// Connections to a reserved port are refused while no server listens on it.
pub struct Reservation(Socket);

impl Reservation {
    /// `address` has port 0, or is one that rouse listens on.
    pub fn of(address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        // rouse's listeners have this option too, which lets another socket be bound beside them.
        socket.set_reuse_port(address.port() != 0).unwrap();
        socket.bind(&address.into()).unwrap();
        Self(socket)
    }

    fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap().as_socket().unwrap()
    }
}

/// A port on 127.0.0.1 that is reserved until the last test ends, since a client may outlive its server.
pub fn reserve_port() -> u16 {
    static RESERVED: Mutex<Vec<Reservation>> = Mutex::new(Vec::new());
    let reservation = Reservation::of((Ipv4Addr::LOCALHOST, 0).into());
    let port = reservation.address().port();
    RESERVED.lock().unwrap().push(reservation);
    port
}

/// An address for a server whose port cannot be reserved, as in UDP. Its IP is made from a reserved port, so no other
/// test has it, and its port is below those that the kernel hands out.
pub fn private_address() -> SocketAddr {
    let [high, low] = reserve_port().to_be_bytes();
    SocketAddr::from(([127, 10, high, low], 9335))
}

#[test]
fn a_reserved_port_goes_to_no_other_socket_and_takes_its_own_server_again() {
    let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let listen = |address: SocketAddr| {
        let listener = TcpListener::bind(address).unwrap();
        socket2::SockRef::from(&listener).set_reuse_port(true).unwrap();
        listener
    };
    let before_listening = (0..25).map(|_| Reservation::of(any));
    let while_listening =
        (0..25).map(|_| listen(any)).map(|listener| Reservation::of(listener.local_addr().unwrap()));
    let reservations = Vec::from_iter(before_listening.chain(while_listening));
    let reserved = Vec::from_iter(reservations.iter().map(Reservation::address));

    // The kernel picks at random among some 7,000 ports, so these would get an unreserved one dozens of times.
    for _ in 0..5000 {
        let picked = TcpListener::bind(any).unwrap().local_addr().unwrap();
        assert!(!reserved.contains(&picked), "{picked} was handed out");
    }
    for address in reserved {
        // A child that another test is starting has a copy of each of our sockets until it runs its program.
        super::eventually("nothing listens", || TcpStream::connect(address).is_err());
        let _server = listen(address);
        TcpStream::connect(address).unwrap();
    }
}
