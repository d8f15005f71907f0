//! Random bytes and SHA-256, from which ids and keys are made.

use aws_lc_rs::digest::{Context, SHA256};

/// In unit tests the bytes follow the thread's seed, so that a simulation can be replayed.
#[cfg(test)]
pub fn random<const N: usize>() -> [u8; N] {
    std::array::from_fn(|_| fastrand::u8(..))
}

/// Bytes from the system's secure generator.
#[cfg(not(test))]
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to make random bytes");
    bytes
}

/// The first `N` bytes of the SHA-256 of the concatenated `parts`.
pub fn sha256<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    const { assert!(N <= 32) };
    let mut hash = Context::new(&SHA256);
    for part in parts {
        hash.update(part);
    }
    let digest = hash.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
}
