//! A shard's ring: operations are pushed, submitted in one system call, and come back as completions.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Submitter, cqueue, opcode, squeue};

use crate::io::Socket;
use crate::io::uring_sys::{ignore_transient, lost_completion};

/// The kind of operation is the top byte of `user_data`. The rest is a token or an index.
pub mod kind {
    pub const WATCH: u8 = 0;
    pub const RECEIVE: u8 = 1;
    pub const SEND: u8 = 2;
    pub const SHUTDOWN: u8 = 3;
    pub const EXPORT: u8 = 4;
    pub const CLOSE: u8 = 5;
    pub const ACCEPT: u8 = 6;
    pub const ACCEPT_PAUSE: u8 = 7;
    pub const WAKER: u8 = 8;
    pub const DUPLICATE: u8 = 9;
    pub const COPY: u8 = 10;
    pub const CANCEL_ACCEPT: u8 = 11;
    pub const CANCEL_SEND: u8 = 12;
}

const KIND_SHIFT: u32 = 56;

fn user_data(kind: u8, data: u64) -> u64 {
    u64::from(kind) << KIND_SHIFT | data
}

/// The kind and the data with which a completion's operation was pushed.
pub fn kind_and_data(completion: &cqueue::Entry) -> (u8, u64) {
    ((completion.user_data() >> KIND_SHIFT) as u8, completion.user_data() & ((1 << KIND_SHIFT) - 1))
}

/// Which table holds the sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Descriptors {
    /// Each ring's own, so each shard holds as many as `RLIMIT_NOFILE` allows a whole process. Only
    /// `choose_descriptors` knows whether the kernel is fit for it.
    Direct,
    /// The process's, which all shards share.
    Ordinary,
}

impl Descriptors {
    /// The back end's name in the log and the doctor's report.
    pub fn backend_name(self) -> &'static str {
        match self {
            Self::Direct => "io_uring",
            Self::Ordinary => "io_uring with ordinary descriptors",
        }
    }
}

/// A socket's number in whichever table holds it.
pub fn fd(socket: Socket) -> Fd {
    Fd(socket.0 as RawFd)
}

pub struct Ring {
    inner: IoUring,
    pub descriptors: Descriptors,
    /// Operations that have been pushed, and wait for room in the submission queue.
    overflow: VecDeque<squeue::Entry>,
}

impl Ring {
    pub fn new(inner: IoUring, descriptors: Descriptors) -> Self {
        Self { inner, descriptors, overflow: VecDeque::new() }
    }

    pub fn descriptor(&self) -> RawFd {
        self.inner.as_raw_fd()
    }

    /// For registering things with the ring.
    pub fn submitter(&self) -> Submitter<'_> {
        self.inner.submitter()
    }

    /// Starts an operation. Any memory that it points at must stay until it completes.
    pub fn push(&mut self, kind: u8, data: u64, entry: squeue::Entry) {
        let entry = entry.user_data(user_data(kind, data));
        if !self.overflow.is_empty() || !self.try_push(&entry) {
            self.overflow.push_back(entry);
        }
    }

    /// Starts an operation that names a socket by its [`fd`].
    pub fn push_for_socket(&mut self, kind: u8, data: u64, entry: squeue::Entry) {
        match self.descriptors {
            Descriptors::Direct => self.push(kind, data, entry.flags(squeue::Flags::FIXED_FILE)),
            Descriptors::Ordinary => self.push(kind, data, entry),
        }
    }

    /// Starts an operation of `kind` that cancels the one of `target_kind` with the same index. Only a handover does
    /// so.
    ///
    /// The cancellation fails if the kernel is retrying its target at that moment, and the target may then go back to
    /// waiting. So the caller must try again.
    pub fn cancel(&mut self, kind: u8, target_kind: u8, index: usize) {
        let cancel = opcode::AsyncCancel::new(user_data(target_kind, index as u64));
        self.push(kind, index as u64, cancel.build());
    }

    fn try_push(&mut self, entry: &squeue::Entry) -> bool {
        // SAFETY: an entry points only at what is static, or at bytes in `Sends`, which stay until it completes.
        unsafe { self.inner.submission().push(entry).is_ok() }
    }

    pub fn next_completion(&mut self) -> Option<cqueue::Entry> {
        self.inner.completion().next()
    }

    /// Submits what has been pushed, and waits for a completion or the timeout.
    pub fn submit_and_wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.drain_overflow()?;
        let timeout = if self.overflow.is_empty() { timeout } else { Some(Duration::ZERO) };
        let timeout = timeout.map(Timespec::from);
        let arguments =
            timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        // An idle shard would otherwise count as iowait, and as pressure on the disks.
        let flags = if self.inner.params().is_feature_no_iowait() {
            EnterFlags::NO_IOWAIT
        } else {
            EnterFlags::empty()
        };
        // Deferred completions are posted only by a call that asks for at least one, so even a wait of no
        // length asks. The kernel keeps those that overflow the queue, and posts them as it drains.
        self.inner.submitter().submit_with_args_and_flags(1, &arguments, flags).or_else(ignore_transient)?;
        self.check_for_lost_completions()
    }

    /// Submits what has been pushed, with no system call if there is nothing to do. Returns true if there are
    /// completions to take, or more to submit.
    pub fn submit(&mut self) -> io::Result<bool> {
        self.drain_overflow()?;
        // Deferred work that this leaves undone has completions before it, and those signal the waker again.
        if self.needs_system_call() || self.inner.submission().taskrun() {
            self.inner.submit().or_else(ignore_transient)?;
        }
        self.check_for_lost_completions()?;
        Ok(!self.overflow.is_empty() || self.needs_system_call() || !self.inner.completion().is_empty())
    }

    fn needs_system_call(&mut self) -> bool {
        let submission = self.inner.submission();
        !submission.is_empty() || submission.cq_overflow()
    }

    /// Moves what it can from `overflow` to the submission queue, submitting whenever that is full.
    fn drain_overflow(&mut self) -> io::Result<()> {
        while let Some(entry) = self.overflow.pop_front() {
            if !self.try_push(&entry) {
                self.overflow.push_front(entry);
                if self.inner.submit().or_else(ignore_transient)? == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// With no memory for a completion that overflows the queue, the kernel drops it. Nothing says whose it
    /// was, so some socket, or a listener or the waker, would wait for ever. The kernel also reports this as
    /// `EBADR`, but only to a wait that submits nothing and finds nothing.
    fn check_for_lost_completions(&mut self) -> io::Result<()> {
        if self.inner.completion().overflow() > 0 { Err(lost_completion()) } else { Ok(()) }
    }

    pub fn shrink(&mut self) {
        self.overflow.shrink_to_fit();
    }
}
