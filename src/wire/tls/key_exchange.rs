//! Which key exchange a handshake uses.
//!
//! A rustls server ranks P-384 above X25519 and P-256, whatever its own order and the client's. Most clients list
//! it but send a key share only for their first group, so they would pay for a second hello and a slower curve.
//! The ranking cannot be set, so P-384 is hidden from each handshake whose client prefers one of the others.

use std::cell::Cell;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::crypto::{ActiveKeyExchange, CryptoProvider, SupportedKxGroup};
use rustls::server::ClientHello;
use rustls::{NamedGroup, ProtocolVersion};

thread_local! {
    /// Whether the hello being read prefers a curve other than P-384. A thread-local is enough, since rustls asks
    /// for the certificate and then chooses the group within one call.
    static PREFERS_ANOTHER: Cell<bool> = const { Cell::new(false) };
}

/// Call this as the certificate is chosen, which is the one place where rustls shows the hello.
pub fn note_preference(hello: &ClientHello) {
    let curves = [NamedGroup::X25519, NamedGroup::secp256r1, NamedGroup::secp384r1];
    let first = hello.named_groups().unwrap_or_default().iter().find(|group| curves.contains(group));
    PREFERS_ANOTHER.set(first.is_some_and(|group| *group != NamedGroup::secp384r1));
}

pub fn for_server() -> Arc<CryptoProvider> {
    with_last(&P384IfPreferred)
}

pub fn for_client() -> Arc<CryptoProvider> {
    with_last(kx_group::SECP384R1)
}

fn with_last(p384: &'static dyn SupportedKxGroup) -> Arc<CryptoProvider> {
    let kx_groups = vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, p384];
    Arc::new(CryptoProvider { kx_groups, ..default_provider() })
}

#[derive(Debug)]
struct P384IfPreferred;

impl SupportedKxGroup for P384IfPreferred {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, rustls::Error> {
        kx_group::SECP384R1.start()
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp384r1
    }

    fn usable_for_version(&self, _: ProtocolVersion) -> bool {
        !PREFERS_ANOTHER.get()
    }
}
