//! Protects single records: RFC 8446 sections 5.2 to 5.4 and 7, and for TLS 1.2 RFC 5246 section 6.2.3.3,
//! RFC 5288 and RFC 7905.
//!
//! No key is ever used with the same nonce twice, for three reasons that can all be checked in this file:
//!
//! 1. [`Keys`] cannot be cloned, and are made only from what rustls gives up as it consumes a session, or from
//!    [`SavedKeys`]. Those cannot be cloned either, and saving consumes the keys.
//! 2. A nonce comes only from [`Keys::next_nonce`], which advances the sequence number first, and never wraps it.
//! 3. The sequence number goes back only in [`Keys::update`], with a new key.

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{constant_time, hkdf};
use rustls::{AlertDescription, ConnectionTrafficSecrets, ContentType};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const HEADER_BYTES: usize = 5;
pub const CONTENT_BYTES_MAX: usize = 1 << 14;

/// The version in every record's header, in TLS 1.3 too.
const RECORD_VERSION: [u8; 2] = [3, 3];
const TAG_BYTES: usize = 16;
const KEY_BYTES_MAX: usize = 32;
const SECRET_BYTES_MAX: usize = 48;

/// The header, the tag, and the longer of an inner content type and an explicit nonce.
pub const OVERHEAD_BYTES_MAX: usize = HEADER_BYTES + TAG_BYTES + 8;

/// The handover format encodes a variant by its position, here and in [`Cipher`], so never reorder them.
#[derive(Clone, Copy, Deserialize, Serialize, PartialEq, Eq)]
pub enum Version {
    Tls12,
    Tls13,
}

#[derive(Clone, Copy, Deserialize, Serialize, PartialEq, Eq)]
enum Cipher {
    Aes128Gcm,
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    fn aead(self) -> &'static aead::Algorithm {
        match self {
            Self::Aes128Gcm => &aead::AES_128_GCM,
            Self::Aes256Gcm => &aead::AES_256_GCM,
            Self::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }

    /// The hash of the one TLS 1.3 suite that has this cipher.
    fn hkdf(self) -> hkdf::Algorithm {
        match self {
            Self::Aes128Gcm | Self::ChaCha20Poly1305 => hkdf::HKDF_SHA256,
            Self::Aes256Gcm => hkdf::HKDF_SHA384,
        }
    }

    fn secret_bytes(self) -> usize {
        hkdf::KeyType::len(&self.hkdf())
    }
}

/// A cryptographic primitive has failed, or the keys are malformed, gone or out of sequence numbers.
pub struct CryptoError;

impl From<aws_lc_rs::error::Unspecified> for CryptoError {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self
    }
}

/// The keys of one direction of a session. The AEAD key is expanded anew for each record, since keeping it expanded
/// would take 580 bytes.
pub struct Keys {
    version: Version,
    cipher: Cipher,
    /// TLS 1.3's traffic secret, from which `key` and `iv` come.
    secret: Zeroizing<[u8; SECRET_BYTES_MAX]>,
    key: Zeroizing<[u8; KEY_BYTES_MAX]>,
    iv: Zeroizing<[u8; NONCE_LEN]>,
    /// The sequence number of the next record.
    sequence: u64,
}

impl Keys {
    pub fn for_tls12((sequence, extracted): (u64, ConnectionTrafficSecrets)) -> Result<Self, CryptoError> {
        let (cipher, key, iv) = match &extracted {
            ConnectionTrafficSecrets::Aes128Gcm { key, iv } => (Cipher::Aes128Gcm, key, iv),
            ConnectionTrafficSecrets::Aes256Gcm { key, iv } => (Cipher::Aes256Gcm, key, iv),
            ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => (Cipher::ChaCha20Poly1305, key, iv),
            _ => return Err(CryptoError),
        };
        Ok(Self {
            version: Version::Tls12,
            cipher,
            secret: Zeroizing::new([0; SECRET_BYTES_MAX]),
            key: padded(key.as_ref(), cipher.aead().key_len())?,
            iv: padded(iv.as_ref(), NONCE_LEN)?,
            sequence,
        })
    }

    /// rustls gives the current key, but only the first traffic secret. So the secret is updated, at most
    /// `updates_max` times, until it derives that key.
    pub fn for_tls13(
        extracted: (u64, ConnectionTrafficSecrets),
        first_secret: &[u8],
        updates_max: usize,
    ) -> Result<Self, CryptoError> {
        let mut keys = Self { version: Version::Tls13, ..Self::for_tls12(extracted)? };
        let cipher = keys.cipher;
        keys.secret = padded(first_secret, cipher.secret_bytes())?;
        for _ in 0..=updates_max {
            let key = expand::<KEY_BYTES_MAX>(cipher, &keys.secret, "key", cipher.aead().key_len())?;
            if constant_time::verify_slices_are_equal(&*key, &*keys.key).is_ok() {
                return Ok(keys);
            }
            keys.secret = expand(cipher, &keys.secret, "traffic upd", cipher.secret_bytes())?;
        }
        Err(CryptoError)
    }

    /// Moves to the next traffic secret (RFC 8446 sections 7.2 and 7.3). On failure it changes nothing.
    fn update(&mut self) -> Result<(), CryptoError> {
        if self.version != Version::Tls13 {
            return Err(CryptoError);
        }
        let cipher = self.cipher;
        let secret = expand(cipher, &self.secret, "traffic upd", cipher.secret_bytes())?;
        let key = expand(cipher, &secret, "key", cipher.aead().key_len())?;
        let iv = expand(cipher, &secret, "iv", NONCE_LEN)?;
        (self.secret, self.key, self.iv, self.sequence) = (secret, key, iv, 0);
        Ok(())
    }

    /// The next record's sequence number, and its nonce: the IV XORed with that number (RFC 8446 section 5.3, RFC
    /// 7905 section 2). RFC 5288 leaves the last eight bytes to the sender. rustls fills them in this same way, so
    /// the nonces that it has already sent are not repeated.
    fn next_nonce(&mut self) -> Result<([u8; 8], [u8; NONCE_LEN]), CryptoError> {
        let sequence = self.sequence.to_be_bytes();
        self.sequence = self.sequence.checked_add(1).ok_or(CryptoError)?;
        let mut nonce = *self.iv;
        for (byte, mask) in nonce[NONCE_LEN - sequence.len()..].iter_mut().zip(sequence) {
            *byte ^= mask;
        }
        Ok((sequence, nonce))
    }

    /// How many of the nonce's last bytes a record carries explicitly.
    fn explicit_nonce_bytes(&self) -> usize {
        if self.version == Version::Tls12 && self.cipher != Cipher::ChaCha20Poly1305 { 8 } else { 0 }
    }

    /// What the tag covers beside the content: RFC 8446 section 5.2, or RFC 5246 section 6.2.3.3.
    fn additional_data<'a>(
        &self,
        buffer: &'a mut [u8; 13],
        sequence: [u8; 8],
        header: [u8; HEADER_BYTES],
        content_bytes: u16,
    ) -> Aad<&'a [u8]> {
        buffer[..8].copy_from_slice(&sequence);
        buffer[8..].copy_from_slice(&header);
        match self.version {
            Version::Tls13 => Aad::from(&buffer[8..]),
            Version::Tls12 => {
                buffer[11..].copy_from_slice(&content_bytes.to_be_bytes());
                Aad::from(&buffer[..])
            }
        }
    }

    fn expanded(&self) -> Result<LessSafeKey, CryptoError> {
        let aead = self.cipher.aead();
        Ok(LessSafeKey::new(UnboundKey::new(aead, &self.key[..aead.key_len()])?))
    }
}

/// [`Keys`] on their way to another process.
#[derive(Deserialize, Serialize)]
pub struct SavedKeys {
    version: Version,
    cipher: Cipher,
    /// The key, the IV, and in TLS 1.3 the traffic secret.
    material: Zeroizing<Vec<u8>>,
    sequence: u64,
}

impl SavedKeys {
    fn of(Keys { version, cipher, secret, key, iv, sequence }: Keys) -> Self {
        let parts = [&key[..cipher.aead().key_len()], &iv[..], &secret[..secret_bytes(version, cipher)]];
        Self { version, cipher, material: parts.concat().into(), sequence }
    }

    pub fn restore(self) -> Result<Keys, CryptoError> {
        let Self { version, cipher, material, sequence } = self;
        let (key, rest) = material.split_at_checked(cipher.aead().key_len()).ok_or(CryptoError)?;
        let (iv, secret) = rest.split_at_checked(NONCE_LEN).ok_or(CryptoError)?;
        let secret = padded(secret, secret_bytes(version, cipher))?;
        Ok(Keys {
            version,
            cipher,
            secret,
            key: padded(key, key.len())?,
            iv: padded(iv, NONCE_LEN)?,
            sequence,
        })
    }
}

fn secret_bytes(version: Version, cipher: Cipher) -> usize {
    if version == Version::Tls13 { cipher.secret_bytes() } else { 0 }
}

/// Encrypts outgoing records.
pub struct Sealer(Keys);

impl Sealer {
    pub fn new(keys: Keys) -> Self {
        Self(keys)
    }

    pub fn version(&self) -> Version {
        self.0.version
    }

    /// How many records the current key has sealed.
    pub fn records(&self) -> u64 {
        self.0.sequence
    }

    pub fn update(&mut self) -> Result<(), CryptoError> {
        self.0.update()
    }

    pub fn save(self) -> SavedKeys {
        SavedKeys::of(self.0)
    }

    /// Appends one record to `out`, or on failure nothing.
    pub fn seal(&mut self, kind: ContentType, content: &[u8], out: &mut Vec<u8>) -> Result<(), CryptoError> {
        if content.len() > CONTENT_BYTES_MAX {
            return Err(CryptoError);
        }
        let keys = &mut self.0;
        let key = keys.expanded()?;
        let (sequence, nonce) = keys.next_nonce()?;
        let explicit_nonce = &nonce[NONCE_LEN - keys.explicit_nonce_bytes()..];
        let (outer_kind, inner_kind) = match keys.version {
            Version::Tls13 => (ContentType::ApplicationData, &[u8::from(kind)][..]),
            Version::Tls12 => (kind, &[][..]),
        };
        let length = explicit_nonce.len() + content.len() + inner_kind.len() + TAG_BYTES;
        let [high, low] = (length as u16).to_be_bytes();
        let header = [outer_kind.into(), RECORD_VERSION[0], RECORD_VERSION[1], high, low];
        let mut buffer = [0; 13];
        let additional_data = keys.additional_data(&mut buffer, sequence, header, content.len() as u16);

        let start = out.len();
        for part in [&header[..], explicit_nonce, content, inner_kind] {
            out.extend_from_slice(part);
        }
        let plaintext = &mut out[start + HEADER_BYTES + explicit_nonce.len()..];
        match key.seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), additional_data, plaintext)
        {
            Ok(tag) => out.extend_from_slice(tag.as_ref()),
            Err(error) => {
                out.truncate(start);
                return Err(error.into());
            }
        }
        Ok(())
    }
}

/// Decrypts incoming records. Its errors are the alerts to send.
pub struct Opener(Keys);

impl Opener {
    pub fn new(keys: Keys) -> Self {
        Self(keys)
    }

    pub fn version(&self) -> Version {
        self.0.version
    }

    pub fn update(&mut self) -> Result<(), CryptoError> {
        self.0.update()
    }

    pub fn save(self) -> SavedKeys {
        SavedKeys::of(self.0)
    }

    /// Returns how many bytes follow this header. A bad header is refused before its body is waited for.
    pub fn check_header(&self, header: [u8; HEADER_BYTES]) -> Result<usize, AlertDescription> {
        let [kind, _, _, high, low] = header;
        let (is_expected, expansion_max) = match (self.0.version, ContentType::from(kind)) {
            (Version::Tls13, kind) => (kind == ContentType::ApplicationData, 256),
            (Version::Tls12, kind) => (
                matches!(kind, ContentType::ApplicationData | ContentType::Alert | ContentType::Handshake),
                2048,
            ),
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !is_expected {
            Err(AlertDescription::UnexpectedMessage)
        } else if length > CONTENT_BYTES_MAX + expansion_max {
            Err(AlertDescription::RecordOverflow)
        } else {
            Ok(length)
        }
    }

    /// Decrypts in place what follows a header that has been checked. The whole header is authenticated as it came.
    pub fn open<'a>(
        &mut self,
        header: [u8; HEADER_BYTES],
        body: &'a mut [u8],
    ) -> Result<(ContentType, &'a [u8]), AlertDescription> {
        let keys = &mut self.0;
        let key = keys.expanded().map_err(|CryptoError| AlertDescription::InternalError)?;
        let (sequence, mut nonce) =
            keys.next_nonce().map_err(|CryptoError| AlertDescription::InternalError)?;
        let (explicit_nonce, sealed) =
            body.split_at_mut_checked(keys.explicit_nonce_bytes()).ok_or(AlertDescription::BadRecordMac)?;
        nonce[NONCE_LEN - explicit_nonce.len()..].copy_from_slice(explicit_nonce);
        let plaintext_bytes = sealed.len().checked_sub(TAG_BYTES).ok_or(AlertDescription::BadRecordMac)?;
        let mut buffer = [0; 13];
        let additional_data = keys.additional_data(&mut buffer, sequence, header, plaintext_bytes as u16);
        let plaintext: &[u8] = key
            .open_in_place(Nonce::assume_unique_for_key(nonce), additional_data, sealed)
            .map_err(|_| AlertDescription::BadRecordMac)?;
        match keys.version {
            Version::Tls12 if plaintext.len() > CONTENT_BYTES_MAX => Err(AlertDescription::RecordOverflow),
            Version::Tls12 => Ok((header[0].into(), plaintext)),
            // The limit includes the padding, and the content type is the last byte that is not padding.
            Version::Tls13 if plaintext.len() > CONTENT_BYTES_MAX + 1 => {
                Err(AlertDescription::RecordOverflow)
            }
            Version::Tls13 => match plaintext.iter().rposition(|byte| *byte != 0) {
                Some(end) => Ok((plaintext[end].into(), &plaintext[..end])),
                None => Err(AlertDescription::UnexpectedMessage),
            },
        }
    }
}

/// Copies `bytes` into a zero-padded array. Fails unless their length is `expected`.
fn padded<const N: usize>(bytes: &[u8], expected: usize) -> Result<Zeroizing<[u8; N]>, CryptoError> {
    if bytes.len() != expected {
        return Err(CryptoError);
    }
    let mut array = Zeroizing::new([0; N]);
    array.get_mut(..expected).ok_or(CryptoError)?.copy_from_slice(bytes);
    Ok(array)
}

/// HKDF-Expand-Label with an empty context, from RFC 8446 section 7.1: `length` bytes, and then zeros.
fn expand<const N: usize>(
    cipher: Cipher,
    secret: &[u8; SECRET_BYTES_MAX],
    label: &str,
    length: usize,
) -> Result<Zeroizing<[u8; N]>, CryptoError> {
    struct Length(usize);
    impl hkdf::KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }
    const PREFIX: &[u8] = b"tls13 ";
    let (output_length, label_length) = ((length as u16).to_be_bytes(), [(PREFIX.len() + label.len()) as u8]);
    let info = [&output_length[..], &label_length, PREFIX, label.as_bytes(), &[0]];
    let mut output = Zeroizing::new([0; N]);
    hkdf::Prk::new_less_safe(cipher.hkdf(), &secret[..cipher.secret_bytes()])
        .expand(&info, Length(length))?
        .fill(output.get_mut(..length).ok_or(CryptoError)?)?;
    Ok(output)
}
