//! A ring that only holds sockets, on their way from one process to the next.
//!
//! A direct descriptor cannot be sent over a Unix socket, nor can a ring, and only its own thread may use a shard's
//! ring. So the old process makes a ring that anyone may use, and its child inherits that. The old shard copies each
//! socket to the slot of the same number, and a new shard copies it from there. Neither process has to know the other's
//! shards.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use io_uring::types::{DestinationSlot, Fd, Fixed};
use io_uring::{IoUring, Parameters, Probe, opcode, squeue};
use parking_lot::Mutex;
use rustix::io::{FdFlags, fcntl_setfd};
use serde::{Deserialize, Serialize};

use super::uring_sys::{MSG_RING_CQE_SKIP, ignore_transient};

/// With so few entries, the ring counts for two pages against `RLIMIT_MEMLOCK`.
const ENTRIES: u32 = 64;

pub struct HandoverRing {
    descriptor: RawFd,
    /// Locked, since two new shards may both have devices from one old shard.
    ring: Mutex<IoUring>,
}

/// What a child needs in order to use a handover ring that it has inherited.
#[derive(Debug, Deserialize, Serialize, PartialEq)]
pub struct HandoverRingName {
    pub descriptor: RawFd,
    pub inode: u64,
    /// The kernel's `struct io_uring_params`.
    pub parameters: Vec<u8>,
}

type ParameterBytes = [u8; size_of::<Parameters>()];

impl HandoverRing {
    /// Every child that is started while this is open inherits it.
    pub fn new(slots: usize) -> io::Result<(Self, HandoverRingName)> {
        let ring = IoUring::builder().setup_submit_all().build(ENTRIES)?;
        ring.submitter().register_files_sparse(slots as u32)?;
        let descriptor = ring.as_raw_fd();
        // SAFETY: the ring keeps its descriptor open.
        let borrowed = unsafe { BorrowedFd::borrow_raw(descriptor) };
        fcntl_setfd(borrowed, FdFlags::empty())?;
        // SAFETY: the type is transparent over a C struct of integers, which has no padding.
        let parameters = unsafe { std::mem::transmute::<Parameters, ParameterBytes>(ring.params().clone()) };
        let inode = rustix::fs::fstat(borrowed)?.st_ino;
        Ok((
            Self { descriptor, ring: ring.into() },
            HandoverRingName { descriptor, inode, parameters: parameters.into() },
        ))
    }

    /// Opens a ring that this process has inherited. Each name may be opened only once.
    pub fn open_inherited(
        HandoverRingName { descriptor, inode, parameters }: HandoverRingName,
    ) -> io::Result<Self> {
        let not_inherited = || io::Error::other("a descriptor was closed on its way to this process");
        let parameters = ParameterBytes::try_from(parameters).map_err(|_| io::ErrorKind::InvalidData)?;
        if descriptor < 0 {
            return Err(not_inherited());
        }
        // SAFETY: the number is only passed to `fstat`, which fails if it is not open.
        let found = rustix::fs::fstat(unsafe { BorrowedFd::borrow_raw(descriptor) });
        if !found.is_ok_and(|found| found.st_ino == inode) {
            return Err(not_inherited());
        }
        // SAFETY: the inode shows that this is the parent's ring, of which nothing else in this process knows. The
        // bytes are what the kernel gave for that ring, and any are a valid `Parameters`.
        let ring = unsafe {
            IoUring::from_fd(descriptor, std::mem::transmute::<ParameterBytes, Parameters>(parameters))?
        };
        Ok(Self { descriptor, ring: ring.into() })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.descriptor
    }

    /// Drops the ring's references to its sockets, whoever else has the ring open.
    pub fn empty(&self) {
        _ = self.ring.lock().submitter().unregister_files();
    }

    /// Whether its sockets can become ordinary descriptors, as they can from Linux 6.8.
    pub fn can_install(&self) -> bool {
        let mut probe = Probe::new();
        self.ring.lock().submitter().register_probe(&mut probe).is_ok()
            && probe.is_supported(opcode::FixedFdInstall::CODE)
    }

    /// Copies sockets to another ring, and returns their slots there. The kernel has that ring's thread do the work, so
    /// that thread should be the caller.
    pub(super) fn copy_to(&self, ring: RawFd, slots: &[u32]) -> Vec<Option<u32>> {
        self.run_on_slots(slots, |slot| {
            let copy = opcode::MsgRingSendFd::new(Fd(ring), slot, DestinationSlot::auto_target(), 0);
            copy.opcode_flags(MSG_RING_CQE_SKIP).build()
        })
    }

    /// Makes an ordinary descriptor of each socket.
    pub(super) fn install(&self, slots: &[u32]) -> Vec<Option<OwnedFd>> {
        let numbers = self.run_on_slots(slots, |slot| opcode::FixedFdInstall::new(slot, 0).build());
        // SAFETY: the kernel has just made each of these descriptors, for nobody else.
        let own = |number: u32| unsafe { OwnedFd::from_raw_fd(number as RawFd) };
        numbers.into_iter().map(|number| number.map(own)).collect()
    }

    /// Runs an operation that points at no memory on each slot, and returns the results of those that succeed.
    fn run_on_slots(&self, slots: &[u32], operation: impl Fn(Fixed) -> squeue::Entry) -> Vec<Option<u32>> {
        let (mut ring, mut results) = (self.ring.lock(), vec![None; slots.len()]);
        let (mut started, mut ended) = (0, 0);
        while ended < slots.len() {
            while started < slots.len() && started - ended < ENTRIES as usize {
                let entry = operation(Fixed(slots[started])).user_data(started as u64);
                // SAFETY: the entry points at no memory.
                if unsafe { ring.submission().push(&entry) }.is_err() {
                    break;
                }
                started += 1;
            }
            if ring.submit_and_wait(started - ended).or_else(ignore_transient).is_err() {
                break;
            }
            for completion in ring.completion() {
                if let Some(result) = results.get_mut(completion.user_data() as usize) {
                    *result = u32::try_from(completion.result()).ok();
                }
                ended += 1;
            }
        }
        results
    }
}
