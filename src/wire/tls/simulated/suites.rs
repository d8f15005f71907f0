//! rustls's own cipher suites, wrapped so that a test can shape the records that its client sends, and can audit
//! those that it gets. rustls gives a suite no context, so the wrappers work on one [`Tap`] for each thread.

use std::cell::RefCell;
use std::collections::{HashSet, VecDeque};

use rustls::crypto::CipherSuiteCommon;
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, KeyBlockShape, MessageDecrypter,
    MessageEncrypter, Nonce, OutboundOpaqueMessage, OutboundPlainMessage, Tls12AeadAlgorithm,
    Tls13AeadAlgorithm, UnsupportedOperationError,
};
use rustls::{
    ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion, SupportedCipherSuite, Tls12CipherSuite,
    Tls13CipherSuite,
};

/// The type of an empty record that rustls sends as a stand-in. `Pair` replaces it with the first of [`Tap::sealed`].
pub const PLACEHOLDER: u8 = 0xff;

thread_local! {
    pub static TAP: RefCell<Tap> = RefCell::default();
}

#[derive(Default)]
pub struct Tap {
    pub shape: Shape,
    /// A type and content to send instead of the client's next message.
    pub substitute: Option<(u8, Vec<u8>)>,
    /// The sealed records of each message that the client has yet to send.
    pub sealed: VecDeque<Vec<u8>>,
    pub opened: Vec<Opened>,
    nonces: HashSet<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    /// Each message is cut into records with this much content.
    pub content_bytes: Option<usize>,
    /// The padding of each record. Only TLS 1.3 has any.
    pub padding_bytes: usize,
}

/// A record from the server.
#[derive(Debug, PartialEq)]
pub struct Opened {
    pub sequence: u64,
    pub kind: ContentType,
    pub content: Vec<u8>,
}

/// Wraps `suite` for a client, so that its records go through the tap.
pub fn tapped(suite: SupportedCipherSuite) -> SupportedCipherSuite {
    match suite {
        SupportedCipherSuite::Tls13(suite) => SupportedCipherSuite::Tls13(leak(Tls13CipherSuite {
            common: CipherSuiteCommon { ..suite.common },
            aead_alg: leak(Tapped(suite.aead_alg)),
            ..*suite
        })),
        SupportedCipherSuite::Tls12(suite) => SupportedCipherSuite::Tls12(leak(Tls12CipherSuite {
            common: CipherSuiteCommon { ..suite.common },
            aead_alg: leak(Tapped(suite.aead_alg)),
            ..*suite
        })),
    }
}

/// A copy of `suite` whose keys may each seal only `confidentiality_limit` records.
pub fn limited(suite: SupportedCipherSuite, confidentiality_limit: u64) -> SupportedCipherSuite {
    match suite {
        SupportedCipherSuite::Tls13(suite) => {
            let common = CipherSuiteCommon { confidentiality_limit, ..suite.common };
            SupportedCipherSuite::Tls13(leak(Tls13CipherSuite { common, ..*suite }))
        }
        SupportedCipherSuite::Tls12(suite) => {
            let common = CipherSuiteCommon { confidentiality_limit, ..suite.common };
            SupportedCipherSuite::Tls12(leak(Tls12CipherSuite { common, ..*suite }))
        }
    }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

struct Tapped<A: ?Sized + 'static>(&'static A);

impl Tls13AeadAlgorithm for Tapped<dyn Tls13AeadAlgorithm> {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Shaper { inner: self.0.encrypter(key, iv), sequence: 0, can_pad: true })
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Auditor {
            key: key.as_ref().into(),
            iv: iv.as_ref().into(),
            inner: self.0.decrypter(key, iv),
        })
    }

    fn key_len(&self) -> usize {
        self.0.key_len()
    }

    fn extract_keys(&self, _: AeadKey, _: Iv) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

impl Tls12AeadAlgorithm for Tapped<dyn Tls12AeadAlgorithm> {
    fn encrypter(&self, key: AeadKey, iv: &[u8], extra: &[u8]) -> Box<dyn MessageEncrypter> {
        Box::new(Shaper { inner: self.0.encrypter(key, iv, extra), sequence: 0, can_pad: false })
    }

    fn decrypter(&self, key: AeadKey, iv: &[u8]) -> Box<dyn MessageDecrypter> {
        Box::new(Auditor { key: key.as_ref().into(), iv: iv.into(), inner: self.0.decrypter(key, iv) })
    }

    fn key_block_shape(&self) -> KeyBlockShape {
        self.0.key_block_shape()
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: &[u8],
        _: &[u8],
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

struct Shaper {
    inner: Box<dyn MessageEncrypter>,
    /// The shaper's own sequence number, since it makes more records than rustls knows of.
    sequence: u64,
    can_pad: bool,
}

impl MessageEncrypter for Shaper {
    fn encrypt(&mut self, message: OutboundPlainMessage, _: u64) -> Result<OutboundOpaqueMessage, Error> {
        let (shape, substitute) = TAP.with_borrow_mut(|tap| (tap.shape, tap.substitute.take()));
        let (kind, content) = substitute.unwrap_or_else(|| (message.typ.into(), message.payload.to_vec()));
        let parts = match shape.content_bytes {
            Some(size) if !content.is_empty() => Vec::from_iter(content.chunks(size)),
            _ => vec![&content[..]],
        };
        let mut sealed = Vec::new();
        for part in parts {
            // rustls puts the type last, so the last zero of the padding is given to it as the type.
            let (payload, kind) = match shape.padding_bytes.checked_sub(1) {
                Some(zeros) if self.can_pad => ([part, &[kind], &vec![0; zeros]].concat(), 0),
                _ => (part.into(), kind),
            };
            let record = OutboundPlainMessage { typ: kind.into(), payload: payload[..].into(), ..message };
            sealed.extend(self.inner.encrypt(record, self.sequence)?.encode());
            self.sequence += 1;
        }
        TAP.with_borrow_mut(|tap| tap.sealed.push_back(sealed));
        Ok(OutboundOpaqueMessage::new(PLACEHOLDER.into(), ProtocolVersion::TLSv1_2, (&[]).into()))
    }

    fn encrypted_payload_len(&self, _: usize) -> usize {
        0
    }
}

/// Panics if the server has used a key with one nonce twice.
struct Auditor {
    key: Vec<u8>,
    iv: Vec<u8>,
    inner: Box<dyn MessageDecrypter>,
}

impl MessageDecrypter for Auditor {
    fn decrypt<'a>(
        &mut self,
        message: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        const REUSED: &str = "a key and a nonce are used twice";
        let (kind, version, sealed) = (message.typ, message.version, message.payload.to_vec());
        let opened = self.inner.decrypt(message, sequence).inspect_err(|_| {
            for earlier in 0..sequence {
                let mut copy = sealed.clone();
                let message = InboundOpaqueMessage::new(kind, version, &mut copy);
                assert!(self.inner.decrypt(message, earlier).is_err(), "{REUSED}");
            }
        })?;
        // With AES-GCM in TLS 1.2 the record carries its nonce, and would open whatever that was.
        let nonce = match self.iv.len() {
            4 => [&self.iv[..], &sealed[..8]].concat(),
            _ => Nonce::new(&Iv::copy(&self.iv), sequence).0.into(),
        };
        TAP.with_borrow_mut(|tap| {
            assert!(tap.nonces.insert((self.key.clone(), nonce)), "{REUSED}");
            tap.opened.push(Opened { sequence, kind: opened.typ, content: opened.payload.into() });
        });
        Ok(opened)
    }
}
