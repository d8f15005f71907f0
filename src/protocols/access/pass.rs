//! What a client has shown beside its own credential: a key or a code in its path, and a certificate.

use super::Code;
use crate::model::{Exclusion, FleetId, Now, is_name};
use crate::protocols::Site;
use crate::store::Claimant;
use crate::wire::tls::Chain;

/// No key or code is longer, so nothing longer is looked at.
const KEY_BYTES_MAX: usize = 1024;

#[derive(Default)]
pub struct Pass {
    /// What its path held, for another process to read again.
    pub key: Option<Box<str>>,
    pub(super) offer: Offer,
    /// The fleet whose authority vouches for it, and its common name. The error is a certificate that none does.
    pub(super) certificate: Option<Result<(FleetId, String), ()>>,
}

/// What a device that is in no fleet would enrol with.
#[derive(Clone, Default)]
pub(super) enum Offer {
    #[default]
    Nothing,
    /// The key is kept, since a reload may take it away before the client greets.
    Key(FleetId, Box<str>),
    Name(FleetId, Claimant),
    Wrong(Exclusion),
    /// A code that does not open here, and may on another node.
    Unreadable,
}

/// The key or code of a path that starts with `/e/`, and the rest of the path.
pub fn split_key(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix("/e/")?;
    Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

impl Pass {
    /// Gives none if there is nothing to show. Without fleets no path means anything.
    pub fn read(site: &Site, path: &str, chain: Chain, now: Now) -> Option<Box<Self>> {
        Self::of(site, split_key(path).map(|(key, _)| key), chain, now)
    }

    pub fn of(site: &Site, key: Option<&str>, chain: Chain, now: Now) -> Option<Box<Self>> {
        if site.fleets.is_empty() || key.is_none() && chain.is_empty() {
            return None;
        }
        let identify = || site.authorities.identify(chain, now.calendar).filter(|(_, name)| is_name(name));
        let certificate = (!chain.is_empty()).then(|| identify().ok_or(()));
        let offer = match (key.map(|key| read_key(site, key, now)), &certificate) {
            (Some(code @ Offer::Name(..)), _) => code,
            (_, Some(Ok((fleet, name)))) => Offer::Name(*fleet, Claimant::Certificate(name.clone())),
            (Some(offer), _) => offer,
            (None, _) => Offer::Wrong(Exclusion::WrongCertificate),
        };
        let key = key.map(|key| key[..key.floor_char_boundary(KEY_BYTES_MAX)].into());
        Some(Self { key, offer, certificate }.into())
    }

    /// Why its holder could not become a new device, if that is known without the store.
    pub fn exclusion(pass: Option<&Self>, site: &Site) -> Option<Exclusion> {
        match pass.map(|pass| &pass.offer) {
            None | Some(Offer::Nothing) => {
                (!site.fleets.anonymous().may_sign_in).then_some(Exclusion::Anonymous)
            }
            Some(Offer::Wrong(exclusion)) => Some(*exclusion),
            Some(_) => None,
        }
    }
}

fn read_key(site: &Site, key: &str, now: Now) -> Offer {
    if key.len() > KEY_BYTES_MAX {
        return Offer::Wrong(Exclusion::WrongKey);
    }
    if let Some(fleet) = site.fleets.configured().find(|fleet| fleet.settings.has_key(key)) {
        return Offer::Key(fleet.id, key.into());
    }
    match Code::open(&site.secrets, key) {
        Some(code) if code.expires_at <= now.time => Offer::Wrong(Exclusion::CodeExpired),
        Some(code) => Offer::Name(code.fleet, Claimant::Code(code.name, code.id)),
        None if site.secrets.is_incomplete() => Offer::Unreadable,
        None => Offer::Wrong(Exclusion::WrongKey),
    }
}
