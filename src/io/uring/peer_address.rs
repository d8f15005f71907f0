//! Where io_uring writes the address of a socket that it accepts.
//!
//! A direct descriptor has no `getpeername`, and a multishot accept would write every address to one place.
//! So a listener whose peers matter has several single accepts in flight, each with a buffer of its own.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering};

/// A socket address and its length. They are atomics, since the kernel writes to them behind a shared reference.
#[derive(Default)]
pub struct PeerAddress {
    words: [AtomicU32; size_of::<libc::sockaddr_in6>() / 4],
    length: AtomicU32,
}

impl PeerAddress {
    /// The address and length arguments of an accept.
    pub fn prepare(&'static self) -> (*mut libc::sockaddr, *mut libc::socklen_t) {
        self.length.store(size_of_val(&self.words) as u32, Ordering::Relaxed);
        (self.words.as_ptr().cast_mut().cast(), self.length.as_ptr())
    }

    /// The address that the last accept wrote. IPv4's and IPv6's both start with the family and the port.
    /// IPv6's then has its flow label before the address.
    pub fn address(&self) -> Option<IpAddr> {
        let words = self.words.each_ref().map(|word| word.load(Ordering::Relaxed).to_ne_bytes());
        match u16::from_ne_bytes([words[0][0], words[0][1]]).into() {
            libc::AF_INET => Some(words[1].into()),
            libc::AF_INET6 => words[2..].as_flattened().first_chunk::<16>().map(|octets| (*octets).into()),
            _ => None,
        }
    }
}
