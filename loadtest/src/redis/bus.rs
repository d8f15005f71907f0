//! Relays the bus of a Redis Cluster, so that a member can be cut off from its peers and not from its clients.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;

/// No member has this port.
const NOBODY: u16 = 0;

/// The relays of all members, which are named by their client ports. The relays' threads end with the process.
#[derive(Clone, Default)]
pub struct Bus {
    isolated: Arc<AtomicU16>,
}

impl Bus {
    /// Returns the port that `member` is to announce in place of `bus_port`.
    pub fn relay(&self, member: u16, bus_port: u16) -> io::Result<u16> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let port = listener.local_addr()?.port();
        self.relay_from(listener, member, bus_port);
        Ok(port)
    }

    /// Relays connections from `listener`, whose port `member` announces, to its real `bus_port`.
    pub fn relay_from(&self, listener: TcpListener, member: u16, bus_port: u16) {
        let bus = self.clone();
        thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                let bus = bus.clone();
                thread::spawn(move || bus.link(&caller, member, bus_port));
            }
        });
    }

    pub fn isolate(&self, member: u16) {
        self.isolated.store(member, Ordering::SeqCst);
    }

    pub fn heal(&self) {
        self.isolate(NOBODY);
    }

    fn link(&self, mut caller: &TcpStream, member: u16, bus_port: u16) -> io::Result<()> {
        // A message starts with a signature, a length, a version and its sender's client port.
        let mut start = [0; 12];
        caller.read_exact(&mut start)?;
        let ends = [u16::from_be_bytes([start[10], start[11]]), member];
        let mut called = &TcpStream::connect((Ipv4Addr::LOCALHOST, bus_port))?;
        caller.set_nodelay(true).and(called.set_nodelay(true))?;
        called.write_all(&start)?;
        thread::scope(|scope| {
            scope.spawn(|| self.copy(called, caller, ends));
            self.copy(caller, called, ends);
        });
        Ok(())
    }

    fn copy(&self, mut from: &TcpStream, mut to: &TcpStream, ends: [u16; 2]) {
        let mut buffer = [0; 16 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if ends.contains(&self.isolated.load(Ordering::SeqCst))
                || to.write_all(&buffer[..length]).is_err()
            {
                break;
            }
        }
        _ = to.shutdown(Shutdown::Both);
    }
}
