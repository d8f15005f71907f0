//! Session tickets, which let a client resume with no certificate to verify, at no cost in memory here.
//!
//! A shared ticket is a version byte, the day since 1970 in four bytes, a random nonce, and rustls's state under
//! AES-256-GCM-SIV, with the first two as associated data. Its key comes from a secret of the server's and that
//! day, so it opens after a restart and on any node.
//!
//! Before rustls's state come a digest of the authorities of client certificates, and the time of the full
//! handshake in eight bytes.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::TrustAnchor;
use rustls::server::ProducesTickets;
use zeroize::Zeroizing;

use super::SetupError;
use crate::model::{Secrets, sha256};

/// The ticket format's version. It covers rustls's encoding of a session too, so raise it if rustls changes that.
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 5;

const SECONDS_PER_DAY: u32 = 86_400;

/// The most that TLS 1.3 allows.
const LIFETIME_DAYS: u32 = 7;

/// The keys of a listener's tickets. They outlast a reload.
#[derive(Clone)]
pub struct Tickets(Arc<dyn ProducesTickets>);

impl Tickets {
    /// Keys that are derived from the server's secrets, so tickets work after a restart and on every node.
    pub fn shared(secrets: Arc<Secrets>) -> Self {
        Self(Arc::new(SharedKeys(secrets)))
    }

    /// Random keys, which rustls replaces every six hours and forgets after twelve.
    pub fn of_this_process() -> Result<Self, SetupError> {
        Ok(Self(Ticketer::new()?))
    }

    /// A ticketer for handshakes that ask for a certificate from one of these `authorities`. A resumed session has
    /// only the certificate that its first handshake asked for, so a ticket is valid only while the CAs are the
    /// same.
    pub(super) fn bound_to<'a>(
        &self,
        authorities: impl IntoIterator<Item = &'a TrustAnchor<'a>>,
    ) -> Arc<dyn ProducesTickets> {
        let parts =
            authorities.into_iter().map(|root| [&root.subject[..], &root.subject_public_key_info[..]]);
        let mut parts = Vec::from_iter(parts);
        parts.sort_unstable();
        parts.dedup();
        Arc::new(BoundToCas { keys: self.0.clone(), context: sha256(parts.as_flattened()) })
    }
}

/// Wraps `keys` for one handshake, so that a resumed session's new ticket inherits the old ticket's age. Otherwise
/// one proof of a client's key would serve for ever.
pub(super) fn for_one_handshake(keys: Arc<dyn ProducesTickets>) -> Arc<dyn ProducesTickets> {
    Arc::new(AgeLimited { keys, now: unix_seconds(), began_at: OnceLock::new() })
}

#[derive(Debug)]
struct AgeLimited {
    keys: Arc<dyn ProducesTickets>,
    now: u64,
    /// The time of the original full handshake, if this handshake was given a ticket.
    began_at: OnceLock<u64>,
}

impl ProducesTickets for AgeLimited {
    fn enabled(&self) -> bool {
        self.keys.enabled()
    }

    fn lifetime(&self) -> u32 {
        self.keys.lifetime()
    }

    fn encrypt(&self, state: &[u8]) -> Option<Vec<u8>> {
        let began_at = self.began_at.get().unwrap_or(&self.now);
        self.keys.encrypt(&Zeroizing::new([&began_at.to_be_bytes(), state].concat()))
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let content = Zeroizing::new(self.keys.decrypt(ticket)?);
        let (began_at, state) = content.split_first_chunk()?;
        let began_at = u64::from_be_bytes(*began_at);
        if self.now.saturating_sub(began_at) >= u64::from(LIFETIME_DAYS * SECONDS_PER_DAY) {
            return None;
        }
        self.began_at.get_or_init(|| began_at);
        Some(state.into())
    }
}

#[derive(Debug)]
struct BoundToCas {
    keys: Arc<dyn ProducesTickets>,
    /// A digest of the CAs, which starts each ticket's content.
    context: [u8; 8],
}

impl ProducesTickets for BoundToCas {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        self.keys.lifetime()
    }

    fn encrypt(&self, state: &[u8]) -> Option<Vec<u8>> {
        self.keys.encrypt(&Zeroizing::new([&self.context, state].concat()))
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let content = Zeroizing::new(self.keys.decrypt(ticket)?);
        content.strip_prefix(&self.context).map(Vec::from)
    }
}

/// Seals tickets under a key for each day, derived from the server's secrets.
struct SharedKeys(Arc<Secrets>);

impl SharedKeys {
    fn seal(&self, today: u32, state: &[u8]) -> Option<Vec<u8>> {
        let header = [&[VERSION][..], &today.to_be_bytes()].concat();
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce).ok()?;
        let key = self.0.ticket_keys(today).next()?;
        let mut sealed = Vec::with_capacity(state.len() + key.algorithm().tag_len());
        sealed.extend_from_slice(state);
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(&header), &mut sealed)
            .ok()?;
        Some([&header[..], &nonce, &sealed].concat())
    }

    fn open(&self, today: u32, ticket: &[u8]) -> Option<Vec<u8>> {
        let (header @ &[VERSION, a, b, c, d], rest) = ticket.split_first_chunk::<HEADER_BYTES>()? else {
            return None;
        };
        let (nonce, sealed) = rest.split_first_chunk()?;
        // Tomorrow's tickets are accepted, since another node's day may begin a moment before this one's.
        let day = u32::from_be_bytes([a, b, c, d]);
        if !(today.saturating_sub(LIFETIME_DAYS)..=today.saturating_add(1)).contains(&day) {
            return None;
        }
        self.0.ticket_keys(day).find_map(|key| {
            let mut state = sealed.to_vec();
            let opened =
                key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(header), &mut state);
            let size = opened.ok()?.len();
            state.truncate(size);
            Some(state)
        })
    }
}

impl ProducesTickets for SharedKeys {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        LIFETIME_DAYS * SECONDS_PER_DAY
    }

    fn encrypt(&self, state: &[u8]) -> Option<Vec<u8>> {
        self.seal(today()?, state)
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        self.open(today()?, ticket)
    }
}

impl fmt::Debug for SharedKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("SharedKeys").finish_non_exhaustive()
    }
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn today() -> Option<u32> {
    (unix_seconds() / u64::from(SECONDS_PER_DAY)).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SecretKey;

    const OLD: SecretKey = SecretKey([1; 32]);
    const NEW: SecretKey = SecretKey([2; 32]);
    const DAY: u32 = 20_000;

    fn node(current: &SecretKey, next: Option<&SecretKey>, retired: &[SecretKey]) -> SharedKeys {
        SharedKeys(Secrets::new(current, next, retired).into())
    }

    #[test]
    fn a_ticket_opens_on_any_node_until_its_secret_is_retired() {
        let ticket = node(&OLD, None, &[]).seal(DAY, b"state").unwrap();
        for other in [node(&OLD, None, &[]), node(&NEW, Some(&OLD), &[])] {
            assert_eq!(other.open(DAY, &ticket).unwrap(), b"state");
        }
        assert_eq!(node(&NEW, None, &[OLD]).open(DAY, &ticket), None);
    }

    #[test]
    fn resuming_does_not_make_a_session_last_longer() {
        let keys = Tickets::of_this_process().unwrap().0;
        let on_day =
            |day: u64| AgeLimited { keys: keys.clone(), now: day * 86_400, began_at: OnceLock::new() };
        let mut ticket = on_day(0).encrypt(b"state").unwrap();
        for handshake in (1..7).map(on_day) {
            assert_eq!(handshake.decrypt(&ticket).unwrap(), b"state");
            ticket = handshake.encrypt(b"state").unwrap();
        }
        assert_eq!(on_day(7).decrypt(&ticket), None);
    }

    #[test]
    fn a_days_key_opens_tickets_for_a_week() {
        let keys = node(&OLD, None, &[]);
        let ticket = keys.seal(DAY, b"state").unwrap();
        let days = Vec::from_iter((DAY - 20..DAY + 20).filter(|today| keys.open(*today, &ticket).is_some()));
        assert_eq!(days, Vec::from_iter(DAY - 1..=DAY + 7));
    }

    #[test]
    fn a_changed_or_shortened_ticket_does_not_open_and_no_two_are_alike() {
        let keys = node(&OLD, None, &[]);
        let ticket = keys.seal(DAY, b"state").unwrap();
        assert_ne!(keys.seal(DAY, b"state").unwrap(), ticket);
        for at in 0..ticket.len() {
            let mut changed = ticket.clone();
            changed[at] ^= 1;
            assert_eq!([keys.open(DAY, &changed), keys.open(DAY, &ticket[..at])], [None, None]);
        }
    }

    #[test]
    fn a_ticket_is_good_for_the_same_authorities_in_any_order() {
        let [one, two] = [b"one", b"two"].map(|key| TrustAnchor {
            subject: b"the same name"[..].into(),
            subject_public_key_info: key[..].into(),
            name_constraints: None,
        });
        for tickets in [Tickets::shared(node(&OLD, None, &[]).0), Tickets::of_this_process().unwrap()] {
            let ticket = tickets.bound_to([&one, &two]).encrypt(b"state").unwrap();
            assert_eq!(tickets.bound_to([&two, &one]).decrypt(&ticket).unwrap(), b"state");
            assert_eq!(tickets.bound_to([&one]).decrypt(&ticket), None);
        }
    }
}
