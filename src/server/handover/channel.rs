//! The Unix socket between the two processes. Each message is prefixed with its length, and may carry descriptors.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::POLL_INTERVAL;

/// The most descriptors that the kernel passes with one message.
pub const DESCRIPTORS_MAX: usize = 253;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(DESCRIPTORS_MAX));

const LENGTH_BYTES: usize = 8;

/// The initial size of a message's buffer. Nearly every message fits, so no reallocation leaves a copy of its TLS
/// keys behind.
const BUFFER_BYTES: usize = 96 << 10;

pub struct Channel {
    socket: UnixStream,
    /// Held for each message, since all the shards' threads send.
    sending: Mutex<()>,
}

impl Channel {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket, sending: Mutex::new(()) }
    }

    /// Sets the timeout for each read and write within a message.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(timeout))?;
        self.socket.set_write_timeout(Some(timeout))
    }

    pub fn send(&self, message: &impl Serialize, descriptors: &[BorrowedFd]) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(BUFFER_BYTES);
        bytes.extend([0; LENGTH_BYTES]);
        let mut bytes = Zeroizing::new(postcard::to_extend(message, bytes).map_err(io::Error::other)?);
        let length = (bytes.len() - LENGTH_BYTES) as u64;
        bytes[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());

        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
            return Err(ErrorKind::InvalidInput.into());
        }
        let (_guard, began) = (self.sending.lock(), Instant::now());
        let sent = loop {
            match sendmsg(&self.socket, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL) {
                Err(Errno::INTR) => {}
                // Descriptors count against the limit on open files until they have been received.
                Err(Errno::TOOMANYREFS)
                    if self.socket.write_timeout()?.is_none_or(|most| began.elapsed() < most) =>
                {
                    std::thread::sleep(POLL_INTERVAL)
                }
                outcome => break outcome?,
            }
        };
        (&self.socket).write_all(&bytes[sent..])
    }

    /// Waits up to `within` for a message to begin or the other process to exit, and returns whether either did.
    /// `None` waits for ever.
    pub fn is_readable(&self, within: Option<Duration>) -> bool {
        let within = within.and_then(|within| within.try_into().ok());
        poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], within.as_ref()).is_ok_and(|ready| ready > 0)
    }

    /// Whether the other process still has its end.
    pub fn is_open(&self) -> bool {
        poll(&mut [PollFd::new(&self.socket, PollFlags::HUP)], Some(&Default::default())) == Ok(0)
    }

    /// Receives a message and its descriptors. If this process has no room for them all, the last ones are missing.
    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<(T, Vec<OwnedFd>)> {
        let (mut length, mut space) = ([0; LENGTH_BYTES], [MaybeUninit::uninit(); CONTROL_BYTES]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            recvmsg(&self.socket, &mut [IoSliceMut::new(&mut length)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let mut descriptors = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(received) = message {
                descriptors.extend(received);
            }
        }
        (&self.socket).read_exact(&mut length[received.bytes..])?;
        let length = u64::from_le_bytes(length);
        let mut bytes = Zeroizing::new(Vec::with_capacity(length.min(BUFFER_BYTES as u64) as usize));
        if ((&self.socket).take(length).read_to_end(&mut bytes)? as u64) < length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok((postcard::from_bytes(&bytes).map_err(|_| ErrorKind::InvalidData)?, descriptors))
    }
}
