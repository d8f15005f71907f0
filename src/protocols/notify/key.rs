//! Senders' RSA public keys, and the signatures that they check.

use aws_lc_rs::rsa;
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY};
use bytes::Bytes;
use hashbrown::HashMap;

use crate::model::Address;
use crate::wire::base64;

const BITS_MAX: usize = 8192;

/// A signature is as long as its key.
pub const SIGNATURE_BYTES_MAX: usize = BITS_MAX / 8;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("pbkbase64 is not the base64 of an RSA public key in PEM or DER")]
    NotRsa,
    #[error("The RSA key has {bits} bits; notify.min_key_bits asks for {bits_min}")]
    TooShort { bits: usize, bits_min: usize },
    #[error("The RSA key has {bits} bits; use {BITS_MAX} at most")]
    TooLong { bits: usize },
}

/// Reads `pbkbase64`, the base64 of a key's PEM text or of its DER, into the form that is stored.
pub fn read(pbkbase64: &str, bits_min: usize) -> Result<Bytes, KeyError> {
    let der =
        base64::decode(pbkbase64).map(|bytes| pem::parse(&bytes).map_or(bytes, pem::Pem::into_contents));
    let key = der.and_then(|der| rsa::PublicKey::from_der(&der).ok()).ok_or(KeyError::NotRsa)?;
    let modulus = key.modulus();
    let bits = 8 * key.modulus_len() - modulus.first_byte().leading_zeros() as usize;
    if bits < bits_min {
        return Err(KeyError::TooShort { bits, bits_min });
    }
    if bits > BITS_MAX {
        return Err(KeyError::TooLong { bits });
    }
    Ok(Bytes::copy_from_slice(key.as_ref()))
}

/// Reads a signature in hex or base64.
pub fn signature(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.trim()).ok().or_else(|| base64::decode(text))
}

/// The parsed keys of recently used addresses. An address is a hash of its key, so no entry goes stale.
///
/// An application signs for all its users' URLs with one key. So there is room for many more addresses than keys.
pub struct KeyCache {
    /// Maps an address to an index in `keys`, in two generations. When the first is full it replaces the second.
    addresses: [HashMap<Address, u16>; 2],
    addresses_max: usize,
    keys: Vec<ParsedPublicKey>,
    /// Maps a key, as it is stored, to its index in `keys`.
    indices: HashMap<Bytes, u16>,
}

impl KeyCache {
    const KEYS_MAX: usize = 224;
    /// The addresses in one generation, summed over all shards.
    const ADDRESSES_IN_ALL: usize = 114_688;
    /// The addresses in one generation of one shard's cache, however many shards there are.
    const ADDRESSES_MIN: usize = 7168;

    pub fn new(shards: usize) -> Self {
        let (addresses, keys, indices) = Default::default();
        Self {
            addresses,
            addresses_max: (Self::ADDRESSES_IN_ALL / shards).max(Self::ADDRESSES_MIN),
            keys,
            indices,
        }
    }

    /// Whether `signature` is right, or `None` if the address's key is not here.
    pub fn verify(&self, address: &Address, message: &[u8], signature: &[u8]) -> Option<bool> {
        let index = self.addresses.iter().find_map(|generation| generation.get(address))?;
        Some(self.keys[usize::from(*index)].verify_sig(message, signature).is_ok())
    }

    /// Caches an address's key. Its size is not checked here, since `notify.min_key_bits` applied at registration.
    pub fn insert(&mut self, address: Address, stored: Bytes) {
        let Some(index) = self.indices.get(&stored).copied().or_else(|| self.add_key(stored)) else { return };
        if self.addresses[0].len() >= self.addresses_max {
            self.addresses.swap(0, 1);
            self.addresses[0].clear();
        }
        self.addresses[0].insert(address, index);
    }

    fn add_key(&mut self, stored: Bytes) -> Option<u16> {
        let key = ParsedPublicKey::new(&RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY, &stored).ok()?;
        if self.keys.len() >= Self::KEYS_MAX {
            (self.addresses, self.keys, self.indices) = Default::default();
        }
        let index = self.keys.len() as u16;
        self.keys.push(key);
        self.indices.insert(stored, index);
        Some(index)
    }
}
