//! What the store's own parsers of fjall's files have in common. fjall's journal has this format, in which numbers are
//! little-endian:
//!
//! ```text
//! a batch:  1, items u32, sequence number u64, the items, 3, the items' XXH3 u64, "FJL" 3
//! an item:  2, type u8, compression u8, keyspace u64, key size u16, value size u32, stored size u32, key, value
//! ```
//!
//! fjall has one more kind of item, which clears a keyspace. This store never writes it.

use std::io::{self, Read};

pub const START: u8 = 1;
pub const ITEM: u8 = 2;
pub const END: u8 = 3;
pub const TRAILER: [u8; 4] = *b"FJL\x03";

pub fn read_array<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes)?;
    Ok(bytes)
}
