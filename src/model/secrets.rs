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
//! An id's key is for a protocol that shows the id itself. It is the first half of the HMAC-SHA-256 of the id.
//!
//! The keys of TLS session tickets are by HKDF too, one for each day.
//!
//! A secret's id is eight bytes by HKDF too, so a store can name a secret without holding it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::cipher::{AES_256, DecryptingKey, DecryptionContext, EncryptingKey, UnboundCipherKey};
use aws_lc_rs::digest::{Context, SHA256};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};
use aws_lc_rs::{constant_time, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::DeviceId;
use crate::config::SecretKey;

const TOKEN_VERSION: u8 = 1;

// These have no byte for their version, so that is in the label of their key. A change to any label in this
// file voids every credential made with it.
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
    /// In the order of the variants.
    const LABELS: [&str; 6] =
        ["uatoken", "open endpoint", "bound endpoint", "message", "registration", "enrolment code"];
}

/// What a secret makes, as its uses are counted.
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
    /// Like the retired ones it opens tokens, and seals none.
    next: Option<Keys>,
    retired: Vec<Keys>,
    is_incomplete: AtomicBool,
}

/// What kind of secret made a credential. The next secret counts as current.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Current,
    Retired,
}

struct Keys {
    root: Prk,
    tokens: [LessSafeKey; Purpose::LABELS.len()],
    id_encryption: EncryptingKey,
    id_decryption: DecryptingKey,
    id_keys: hmac::Key,
    id: SecretId,
    /// Counted only for a retired secret, since every shard would write here otherwise.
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

    fn count(&self, credential: Credential, standing: Standing) {
        if standing == Standing::Retired {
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
    /// What a client is told while they are [incomplete](Self::is_incomplete).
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

    /// Whether another node has a secret that this one lacks. Then a credential that does not open here may
    /// well be good, and its holder must be told to try again, not that it is invalid.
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
        self.open_with_standing(purpose, token).map(|(content, _)| content)
    }

    pub fn open_with_standing(&self, purpose: Purpose, token: &str) -> Option<(Vec<u8>, Standing)> {
        let token = URL_SAFE_NO_PAD.decode(token).ok()?;
        let sealed = token.strip_prefix(&[TOKEN_VERSION])?;
        self.all().find_map(|(keys, standing)| {
            let mut content = sealed.to_vec();
            let opened = keys.tokens[purpose as usize].open_in_place(
                fixed_nonce(),
                Aad::from([TOKEN_VERSION]),
                &mut content,
            );
            let size = opened.ok()?.len();
            content.truncate(size);
            keys.count(Credential::of(purpose), standing);
            Some((content, standing))
        })
    }

    pub fn encrypt_id(&self, device: DeviceId) -> [u8; 16] {
        let mut block = device.0;
        self.current.id_encryption.encrypt(&mut block).expect("an id is one AES block");
        block
    }

    /// The id that an encrypted id stands for under each secret.
    pub fn devices_of(&self, encrypted: [u8; 16]) -> Vec<DeviceId> {
        self.all().filter_map(|(keys, _)| keys.device_of(encrypted)).collect()
    }

    /// Counts the use of an encrypted id, once the store has said which of [`Self::devices_of`] it stands for.
    pub fn count_encrypted_id(&self, encrypted: [u8; 16], device: DeviceId) {
        if let Some(keys) = self.retired.iter().find(|keys| keys.device_of(encrypted) == Some(device)) {
            keys.count(Credential::EncryptedId, Standing::Retired);
        }
    }

    pub fn id_key(&self, id: &[u8; 16]) -> [u8; 16] {
        self.current.id_key(id)
    }

    /// `None` if no secret gives this id this key.
    pub fn check_id_key(&self, id: &[u8; 16], key: &[u8; 16]) -> Option<Standing> {
        let made = |keys: &Keys| constant_time::verify_slices_are_equal(&keys.id_key(id), key).is_ok();
        let (keys, standing) = self.all().find(|(keys, _)| made(keys))?;
        keys.count(Credential::IdKey, standing);
        Some(standing)
    }

    /// The keys of a day's TLS session tickets. The first is the one to seal with. A retired secret has none, since a
    /// ticket stands for a client certificate too, and one that does not open costs only a full handshake.
    pub fn ticket_keys(&self, day: u32) -> impl Iterator<Item = LessSafeKey> {
        std::iter::once(&self.current).chain(&self.next).filter_map(move |keys| {
            let info = [TICKET_LABEL.as_bytes(), &day.to_be_bytes()];
            Some(LessSafeKey::new(keys.root.expand(&info, &AES_256_GCM_SIV).ok()?.into()))
        })
    }

    fn all(&self) -> impl Iterator<Item = (&Keys, Standing)> {
        let current = std::iter::once(&self.current).chain(&self.next).map(|keys| (keys, Standing::Current));
        current.chain(self.retired.iter().map(|keys| (keys, Standing::Retired)))
    }
}

fn fixed_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

/// In unit tests they follow the thread's seed, so that a simulation can be replayed.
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

/// The first `N` bytes of the SHA-256 of `parts`, end to end.
pub fn sha256<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    const { assert!(N <= 32) };
    let mut hash = Context::new(&SHA256);
    parts.iter().for_each(|part| hash.update(part));
    let digest = hash.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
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
