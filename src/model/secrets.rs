//! The server's secrets, and the tokens sealed with them. Checking a token needs no store.
//!
//! A token is the unpadded base64url of a version byte, a 12-byte nonce, and its content under
//! AES-256-GCM-SIV with the version as associated data. Each purpose has a key of its own, by HKDF.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::config::SecretKey;

const TOKEN_VERSION: u8 = 1;

/// What a token is for. One made for one purpose never opens for another.
#[derive(Clone, Copy)]
pub enum Purpose {
    UaToken,
}

impl Purpose {
    /// In the order of the variants.
    const LABELS: [&str; 1] = ["uatoken"];
}

pub struct Secrets {
    current: Keys,
    /// The next secret and the retired ones: they open tokens, and seal none.
    others: Vec<Keys>,
}

struct Keys([LessSafeKey; Purpose::LABELS.len()]);

impl Keys {
    fn derive(secret: &SecretKey) -> Self {
        let root = Salt::new(HKDF_SHA256, b"rouse").extract(&secret.0);
        Self(Purpose::LABELS.map(|label| {
            let label = [label.as_bytes()];
            let key = root.expand(&label, &AES_256_GCM_SIV).expect("HKDF can make one AES key");
            LessSafeKey::new(UnboundKey::from(key))
        }))
    }
}

impl Secrets {
    pub fn new<'a>(current: &SecretKey, others: impl IntoIterator<Item = &'a SecretKey>) -> Self {
        Self { current: Keys::derive(current), others: others.into_iter().map(Keys::derive).collect() }
    }

    pub fn seal(&self, purpose: Purpose, content: &[u8]) -> String {
        let nonce: [u8; NONCE_LEN] = random();
        let mut sealed = content.to_vec();
        self.current.0[purpose as usize]
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from([TOKEN_VERSION]),
                &mut sealed,
            )
            .expect("a token is far below the cipher's size limit");
        URL_SAFE_NO_PAD.encode([&[TOKEN_VERSION], &nonce[..], &sealed].concat())
    }

    /// The content of a token that one of the secrets sealed for this purpose.
    pub fn open(&self, purpose: Purpose, token: &str) -> Option<Vec<u8>> {
        let token = URL_SAFE_NO_PAD.decode(token).ok()?;
        let (nonce, sealed) = token.strip_prefix(&[TOKEN_VERSION])?.split_first_chunk()?;
        std::iter::once(&self.current).chain(&self.others).find_map(|keys| {
            let (nonce, mut content) = (Nonce::assume_unique_for_key(*nonce), sealed.to_vec());
            let opened =
                keys.0[purpose as usize].open_in_place(nonce, Aad::from([TOKEN_VERSION]), &mut content);
            opened.ok().map(|content| content.to_vec())
        })
    }
}

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to make random bytes");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: SecretKey = SecretKey([1; 32]);
    const NEW: SecretKey = SecretKey([2; 32]);

    #[test]
    fn a_token_opens_while_its_secret_is_listed() {
        let token = Secrets::new(&OLD, []).seal(Purpose::UaToken, b"content");
        assert_eq!(Secrets::new(&NEW, [&OLD]).open(Purpose::UaToken, &token).unwrap(), b"content");
        assert_eq!(Secrets::new(&NEW, []).open(Purpose::UaToken, &token), None);
    }

    #[test]
    fn a_changed_or_shortened_token_does_not_open() {
        let secrets = Secrets::new(&OLD, []);
        let token = URL_SAFE_NO_PAD.decode(secrets.seal(Purpose::UaToken, &[7; 16])).unwrap();
        for at in 0..token.len() {
            let mut changed = token.clone();
            changed[at] ^= 1;
            assert_eq!(secrets.open(Purpose::UaToken, &URL_SAFE_NO_PAD.encode(changed)), None);
            assert_eq!(secrets.open(Purpose::UaToken, &URL_SAFE_NO_PAD.encode(&token[..at])), None);
        }
    }
}
