//! The buffers that one ring's receives share. The kernel picks one as each receive completes.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;

use io_uring::Submitter;
use io_uring::types::BufRingEntry;

use crate::io::driver::RECEIVE_BYTES;

pub const GROUP: u16 = 0;

/// A power of two. A receive holds its buffer for one pass of the loop only, so few are needed.
pub const BUFFERS: u16 = 64;

#[repr(C)]
struct Memory {
    entries: [BufRingEntry; BUFFERS as usize],
    buffers: [[u8; RECEIVE_BYTES]; BUFFERS as usize],
}

/// Its memory is never freed: a ring is torn down in the background, and may use it until then.
pub struct BufferRing {
    memory: NonNull<Memory>,
    tail: u16,
}

// SAFETY: the memory belongs to this value alone, and to no thread in particular.
unsafe impl Send for BufferRing {}

impl BufferRing {
    pub fn register(submitter: &Submitter, page_bytes: usize) -> io::Result<Self> {
        // The kernel wants the entries at the start of a page, which on ARM or POWER may be 16 or 64 KiB.
        let layout = Layout::new::<Memory>().align_to(page_bytes).map_err(io::Error::other)?;
        // SAFETY: the layout is not empty.
        let memory = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }.cast::<Memory>());
        let memory = memory.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the entries are first in `Memory`, page-aligned, and live for ever.
        unsafe { submitter.register_buf_ring_with_flags(memory.as_ptr() as u64, BUFFERS, GROUP, 0)? };
        let mut ring = Self { memory, tail: 0 };
        for id in 0..BUFFERS {
            ring.provide(id);
        }
        Ok(ring)
    }

    /// Faults the pages in, near the calling thread's core and not inside the first receives. No receive may
    /// have begun.
    pub fn touch(&mut self) {
        // SAFETY: all zeros is a valid `Memory`, and the kernel writes to a buffer only for a receive.
        unsafe { &mut (*self.memory.as_ptr()).buffers }.as_flattened_mut().fill(b' ');
    }

    /// # Safety
    ///
    /// A completion must have named buffer `id`, and it must not have been provided again since.
    pub unsafe fn filled(&self, id: u16, length: usize) -> &[u8] {
        // SAFETY: by the caller's promise the kernel is done with this buffer, and only it is borrowed.
        let buffer = unsafe { &(*self.memory.as_ptr()).buffers[usize::from(id)] };
        &buffer[..length]
    }

    /// Hands buffer `id` to the kernel.
    pub fn provide(&mut self, id: u16) {
        let memory = self.memory.as_ptr();
        // SAFETY: the entry at the tail is ours until the tail is published, and the kernel reads the ring
        // only inside this thread's system calls. The buffer's address is taken without a reference to it.
        unsafe {
            let entry = &mut (*memory).entries[usize::from(self.tail % BUFFERS)];
            entry.set_addr(&raw mut (*memory).buffers[usize::from(id)] as u64);
            entry.set_len(RECEIVE_BYTES as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            BufRingEntry::publish_tail(memory.cast(), self.tail);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entries_start_a_page_of_any_size() {
        // Several of each, since one may be aligned by chance.
        for page_bytes in [16 << 10, 64 << 10, 256 << 10].repeat(4) {
            let ring = io_uring::IoUring::new(2).unwrap();
            let buffers = BufferRing::register(&ring.submitter(), page_bytes).unwrap();
            assert_eq!(buffers.memory.addr().get() % page_bytes, 0);
        }
    }
}
