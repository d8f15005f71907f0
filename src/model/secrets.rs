//! The server's secrets, and the tokens sealed with them. Checking a token needs no store.
//!
//! A token is the unpadded base64url of a version byte and its content under AES-256-GCM-SIV, with the
//! version as associated data. The nonce is fixed, which that mode is made to allow: it reveals only whether
//! two contents are equal, and it gives a subscription the same URL each time. Each purpose has a key of its
//! own, by HKDF.
//!
//! An encrypted id is for a protocol that has room for nothing but the device's id: it is that id as one AES
//! block. It is a credential only together with the store: a forged one decrypts to an id that the store does
//! not have.
//!
//! An id key is for a protocol that sends the id in the clear. It is the first half of the id's HMAC-SHA-256.
//!
//! HKDF also derives each day's key for TLS session tickets, and an eight-byte id by which a store can name a
//! secret without holding it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::cipher::{AES_256, DecryptingKey, DecryptionContext, EncryptingKey, UnboundCipherKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};
use aws_lc_rs::{constant_time, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::DeviceId;
use crate::config::SecretKey;

const TOKEN_VERSION: u8 = 1;

// These credentials have no version byte, so the version is in their key's label. Changing any label in this file
// invalidates every credential that was made with it.
const ENCRYPTED_ID_LABEL: &str = "uaid 1";
const ID_KEY_LABEL: &str = "channel key 1";
const SECRET_ID_LABEL: &str = "secret id 1";
const TICKET_LABEL: &str = "session ticket 1";

/// What a token is for. One made for one purpose never opens for another.
#[derive(Clone, Copy)]
pub enum Purpose {
    DeviceToken,
    OpenEndpoint,
    BoundEndpoint,
    Message,
    Registration,
    EnrolmentCode,
}

impl Purpose {
    /// The HKDF label of each purpose, in the order of the variants.
    const LABELS: [&str; 6] =
        ["uatoken", "open endpoint", "bound endpoint", "message", "registration", "enrolment code"];
}

/// The kinds of credential, by which the uses of a retired secret are counted.
#[derive(Clone, Copy)]
pub enum Credential {
    Token,
    PushUrl,
    RegistrationId,
    EncryptedId,
    IdKey,
    EnrolmentCode,
}

impl Credential {
    /// In the order of the variants.
    const ALL: [Self; 6] = [
        Self::Token,
        Self::PushUrl,
        Self::RegistrationId,
        Self::EncryptedId,
        Self::IdKey,
        Self::EnrolmentCode,
    ];

    fn of(purpose: Purpose) -> Self {
        match purpose {
            Purpose::DeviceToken => Self::Token,
            Purpose::OpenEndpoint | Purpose::BoundEndpoint | Purpose::Message => Self::PushUrl,
            Purpose::Registration => Self::RegistrationId,
            Purpose::EnrolmentCode => Self::EnrolmentCode,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct SecretId([u8; 8]);

pub struct Secrets {
    current: Keys,
    /// The secret that will become current. Like the retired ones, it opens tokens but seals none.
    next: Option<Keys>,
    retired: Vec<Keys>,
    is_incomplete: AtomicBool,
}

/// Whether the secret that made a credential is current or retired. The next secret counts as current.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecretStatus {
    Current,
    Retired,
}

/// The keys that are derived from one secret.
struct Keys {
    root: Prk,
    tokens: [LessSafeKey; Purpose::LABELS.len()],
    id_encryption: EncryptingKey,
    id_decryption: DecryptingKey,
    id_keys: hmac::Key,
    id: SecretId,
    /// Counted only for a retired secret. For the current one, every shard would contend on these counters.
    uses: [AtomicU64; Credential::ALL.len()],
}

impl Keys {
    fn derive(secret: &SecretKey) -> Self {
        const FITS: &str = "HKDF can make one key";
        let root = Salt::new(HKDF_SHA256, b"rouse").extract(&secret.0);
        let token_key =
            |label: &str| UnboundKey::from(root.expand(&[label.as_bytes()], &AES_256_GCM_SIV).expect(FITS));
        let id_cipher_key =
            || UnboundCipherKey::from(root.expand(&[ENCRYPTED_ID_LABEL.as_bytes()], &AES_256).expect(FITS));
        let mut id = [0; 32];
        root.expand(&[SECRET_ID_LABEL.as_bytes()], HKDF_SHA256)
            .and_then(|key| key.fill(&mut id))
            .expect(FITS);
        Self {
            id: SecretId(std::array::from_fn(|index| id[index])),
            uses: Default::default(),
            tokens: Purpose::LABELS.map(token_key).map(LessSafeKey::new),
            id_encryption: EncryptingKey::ecb(id_cipher_key()).expect(FITS),
            id_decryption: DecryptingKey::ecb(id_cipher_key()).expect(FITS),
            id_keys: root.expand(&[ID_KEY_LABEL.as_bytes()], hmac::HMAC_SHA256).expect(FITS).into(),
            root,
        }
    }

    fn count(&self, credential: Credential, status: SecretStatus) {
        if status == SecretStatus::Retired {
            self.uses[credential as usize].fetch_add(1, Relaxed);
        }
    }

    fn device_of(&self, mut encrypted: [u8; 16]) -> Option<DeviceId> {
        self.id_decryption.decrypt(&mut encrypted, DecryptionContext::None).ok()?;
        Some(DeviceId(encrypted))
    }

    fn id_key(&self, id: &[u8; 16]) -> [u8; 16] {
        let tag = hmac::sign(&self.id_keys, id);
        std::array::from_fn(|index| tag.as_ref()[index])
    }
}

impl Secrets {
    /// The error text for a client while the secrets are [incomplete](Self::is_incomplete).
    pub const INCOMPLETE: &str = "this node lacks a secret that another has; try again later";

    pub fn new(current: &SecretKey, next: Option<&SecretKey>, retired: &[SecretKey]) -> Self {
        Self {
            current: Keys::derive(current),
            next: next.map(Keys::derive),
            retired: retired.iter().map(Keys::derive).collect(),
            is_incomplete: AtomicBool::new(false),
        }
    }

    pub fn current_id(&self) -> SecretId {
        self.current.id
    }

    /// The secrets that credentials may have been made with: the current one, and then the retired.
    pub fn used_ids(&self) -> Vec<SecretId> {
        std::iter::once(&self.current).chain(&self.retired).map(|keys| keys.id).collect()
    }

    pub fn includes(&self, id: SecretId) -> bool {
        self.all().any(|(keys, _)| keys.id == id)
    }

    /// Whether another node has a secret that this one lacks. If so, a credential that does not open here may still
    /// be valid, and its holder must be told to retry, not that it is invalid.
    pub fn is_incomplete(&self) -> bool {
        self.is_incomplete.load(Relaxed)
    }

    pub fn set_incomplete(&self, is_incomplete: bool) {
        self.is_incomplete.store(is_incomplete, Relaxed);
    }

    /// How often each retired secret, numbered from 1, has opened each kind of credential.
    pub fn retired_uses(&self) -> impl Iterator<Item = (usize, Credential, u64)> {
        (1..).zip(&self.retired).flat_map(|(number, keys)| {
            let uses = Credential::ALL.into_iter().zip(&keys.uses);
            uses.map(move |(credential, count)| (number, credential, count.load(Relaxed)))
        })
    }

    pub fn seal(&self, purpose: Purpose, content: &[u8]) -> String {
        let mut sealed = Vec::with_capacity(1 + content.len() + AES_256_GCM_SIV.tag_len());
        sealed.extend_from_slice(content);
        self.current.tokens[purpose as usize]
            .seal_in_place_append_tag(fixed_nonce(), Aad::from([TOKEN_VERSION]), &mut sealed)
            .expect("a token is far below the cipher's size limit");
        sealed.insert(0, TOKEN_VERSION);
        URL_SAFE_NO_PAD.encode(sealed)
    }

    /// The content of a token that one of the secrets sealed for this purpose.
    pub fn open(&self, purpose: Purpose, token: &str) -> Option<Vec<u8>> {
        self.open_with_status(purpose, token).map(|(content, _)| content)
    }

    pub fn open_with_status(&self, purpose: Purpose, token: &str) -> Option<(Vec<u8>, SecretStatus)> {
        let token = URL_SAFE_NO_PAD.decode(token).ok()?;
        let sealed = token.strip_prefix(&[TOKEN_VERSION])?;
        self.all().find_map(|(keys, status)| {
            let mut content = sealed.to_vec();
            let opened = keys.tokens[purpose as usize].open_in_place(
                fixed_nonce(),
                Aad::from([TOKEN_VERSION]),
                &mut content,
            );
            let size = opened.ok()?.len();
            content.truncate(size);
            keys.count(Credential::of(purpose), status);
            Some((content, status))
        })
    }

    pub fn encrypt_id(&self, device: DeviceId) -> [u8; 16] {
        let mut block = device.0;
        self.current.id_encryption.encrypt(&mut block).expect("an id is one AES block");
        block
    }

    /// Decrypts an encrypted id with each secret. Only the store can tell which result is a real device.
    pub fn devices_of(&self, encrypted: [u8; 16]) -> Vec<DeviceId> {
        self.all().filter_map(|(keys, _)| keys.device_of(encrypted)).collect()
    }

    /// Counts the use of an encrypted id, once the store has said which of [`Self::devices_of`] it stands for.
    pub fn count_encrypted_id(&self, encrypted: [u8; 16], device: DeviceId) {
        if let Some(keys) = self.retired.iter().find(|keys| keys.device_of(encrypted) == Some(device)) {
            keys.count(Credential::EncryptedId, SecretStatus::Retired);
        }
    }

    pub fn id_key(&self, id: &[u8; 16]) -> [u8; 16] {
        self.current.id_key(id)
    }

    /// Verifies an id key. Returns `None` if no secret derives this key from this id.
    pub fn check_id_key(&self, id: &[u8; 16], key: &[u8; 16]) -> Option<SecretStatus> {
        let derives_key = |keys: &Keys| constant_time::verify_slices_are_equal(&keys.id_key(id), key).is_ok();
        let (keys, status) = self.all().find(|(keys, _)| derives_key(keys))?;
        keys.count(Credential::IdKey, status);
        Some(status)
    }

    /// The keys for a day's TLS session tickets. Seal with the first. Retired secrets are left out, since a ticket
    /// also stands in for a client certificate, and a ticket that does not open costs only a full handshake.
    pub fn ticket_keys(&self, day: u32) -> impl Iterator<Item = LessSafeKey> {
        std::iter::once(&self.current).chain(&self.next).filter_map(move |keys| {
            let info = [TICKET_LABEL.as_bytes(), &day.to_be_bytes()];
            Some(LessSafeKey::new(keys.root.expand(&info, &AES_256_GCM_SIV).ok()?.into()))
        })
    }

    fn all(&self) -> impl Iterator<Item = (&Keys, SecretStatus)> {
        let current =
            std::iter::once(&self.current).chain(&self.next).map(|keys| (keys, SecretStatus::Current));
        current.chain(self.retired.iter().map(|keys| (keys, SecretStatus::Retired)))
    }
}

fn fixed_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: SecretKey = SecretKey([1; 32]);
    const NEW: SecretKey = SecretKey([2; 32]);

    #[test]
    fn a_token_opens_while_its_secret_is_listed() {
        let token = Secrets::new(&OLD, None, &[]).seal(Purpose::DeviceToken, b"content");
        assert_eq!(Secrets::new(&NEW, None, &[OLD]).open(Purpose::DeviceToken, &token).unwrap(), b"content");
        assert_eq!(Secrets::new(&NEW, None, &[]).open(Purpose::DeviceToken, &token), None);
        assert_eq!(Secrets::new(&OLD, None, &[]).open(Purpose::Message, &token), None);
    }

    #[test]
    fn a_changed_or_shortened_token_does_not_open() {
        let secrets = Secrets::new(&OLD, None, &[]);
        let token = URL_SAFE_NO_PAD.decode(secrets.seal(Purpose::DeviceToken, &[7; 16])).unwrap();
        for at in 0..token.len() {
            let mut changed = token.clone();
            changed[at] ^= 1;
            assert_eq!(secrets.open(Purpose::DeviceToken, &URL_SAFE_NO_PAD.encode(changed)), None);
            assert_eq!(secrets.open(Purpose::DeviceToken, &URL_SAFE_NO_PAD.encode(&token[..at])), None);
        }
    }
}
