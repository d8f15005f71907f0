//! The enrolment credentials that a client may present beside its device's own: a key or a code in its path, and
//! a client certificate.

use super::Code;
use crate::model::{AccessDenial, FleetId, Now, is_name};
use crate::protocols::Site;
use crate::store::NameCredential;
use crate::wire::tls::Chain;

/// No valid key or code is longer than this.
const KEY_BYTES_MAX: usize = 1024;

#[derive(Default)]
pub struct Credentials {
    /// The key or code from the path, kept so that the new process can parse it again after a handover.
    pub key: Option<Box<str>>,
    pub(super) method: EnrolmentMethod,
    pub(super) certificate: Certificate,
}

/// The result of checking the client certificate.
#[derive(Default)]
pub(super) enum Certificate {
    #[default]
    Absent,
    /// No fleet's CA vouches for the certificate, or its common name is not a valid name.
    Invalid,
    /// The fleet whose CA signed the certificate, and its common name.
    Valid(FleetId, String),
}

/// How a device that is in no fleet would enrol.
#[derive(Clone, Default)]
pub(super) enum EnrolmentMethod {
    #[default]
    Anonymous,
    /// A fleet's shared key. It is kept to be checked again, since a reload may take it away before the client greets.
    Key(FleetId, Box<str>),
    /// A code or a certificate, which also gives the device its name.
    Name(FleetId, NameCredential),
    Invalid(AccessDenial),
    /// A code that cannot be decrypted here. Another node may have the secret that this one lacks.
    Unreadable,
}

/// The key or code of a path that starts with `/e/`, and the rest of the path.
pub fn split_key(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix("/e/")?;
    Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

impl Credentials {
    /// Reads the credentials of a request for `path`. See [`Self::of`].
    pub fn read(site: &Site, path: &str, chain: Chain, now: Now) -> Option<Box<Self>> {
        Self::of(site, split_key(path).map(|(key, _)| key), chain, now)
    }

    /// Returns `None` if the client has presented neither a key nor a certificate, or if there are no fleets.
    pub fn of(site: &Site, key: Option<&str>, chain: Chain, now: Now) -> Option<Box<Self>> {
        if site.fleets.is_empty() || key.is_none() && chain.is_empty() {
            return None;
        }
        let certificate = if chain.is_empty() {
            Certificate::Absent
        } else {
            match site.authorities.identify(chain, now.calendar) {
                Some((fleet, name)) if is_name(&name) => Certificate::Valid(fleet, name),
                _ => Certificate::Invalid,
            }
        };
        // A valid code takes precedence, then a valid certificate, then whatever else the path held.
        let method = match (key.map(|key| read_key(site, key, now)), &certificate) {
            (Some(code @ EnrolmentMethod::Name(..)), _) => code,
            (_, Certificate::Valid(fleet, name)) => {
                EnrolmentMethod::Name(*fleet, NameCredential::Certificate(name.clone()))
            }
            (Some(method), _) => method,
            (None, _) => EnrolmentMethod::Invalid(AccessDenial::WrongCertificate),
        };
        let key = key.map(|key| key[..key.floor_char_boundary(KEY_BYTES_MAX)].into());
        Some(Self { key, method, certificate }.into())
    }

    /// Why the client may not sign in as a new device, if that is known without the store.
    pub fn access_denial(credentials: Option<&Self>, site: &Site) -> Option<AccessDenial> {
        match credentials.map(|credentials| &credentials.method) {
            None | Some(EnrolmentMethod::Anonymous) => {
                (!site.fleets.anonymous().may_sign_in).then_some(AccessDenial::Anonymous)
            }
            Some(EnrolmentMethod::Invalid(access_denial)) => Some(*access_denial),
            Some(_) => None,
        }
    }
}

fn read_key(site: &Site, key: &str, now: Now) -> EnrolmentMethod {
    if key.len() > KEY_BYTES_MAX {
        return EnrolmentMethod::Invalid(AccessDenial::WrongKey);
    }
    if let Some(fleet) = site.fleets.configured().find(|fleet| fleet.settings.has_key(key)) {
        return EnrolmentMethod::Key(fleet.id, key.into());
    }
    match Code::open(&site.secrets, key) {
        Some(code) if code.expires_at <= now.time => EnrolmentMethod::Invalid(AccessDenial::CodeExpired),
        Some(code) => EnrolmentMethod::Name(code.fleet, NameCredential::Code(code.name, code.id)),
        None if site.secrets.is_incomplete() => EnrolmentMethod::Unreadable,
        None => EnrolmentMethod::Invalid(AccessDenial::WrongKey),
    }
}
