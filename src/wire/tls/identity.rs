//! Pairs a certificate chain with its private key. It finds the key's certificate, orders the chain, and warns of
//! what would make clients refuse it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SigningKey};
use url::{Host, Url};
use x509_parser::asn1_rs::Tag;
use x509_parser::oid_registry::OID_KEY_TYPE_EC_PUBLIC_KEY;
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, X509Certificate};

use super::der::describe_key;
use super::files::File;
use super::setup_error::{LeafError, SetupError};

/// How many of a certificate's names a warning lists.
const NAMES_SHOWN: usize = 5;

pub struct Identity {
    /// The setting and the path of the certificate file, for messages.
    name: String,
    pub(super) pair: Arc<CertifiedKey>,
}

type Parsed<'a> = (&'a CertificateDer<'static>, X509Certificate<'a>);

impl Identity {
    /// Reads the files of the settings `<table>.cert` and `<table>.key`.
    pub fn read(table: &str, cert: &Path, key: &Path) -> Result<Self, SetupError> {
        Self::of(&File::read(&format!("{table}.cert"), cert)?, &File::read(&format!("{table}.key"), key)?)
    }

    /// Uses the first key in `key` that has a certificate in `cert`. If none has, the error is about the first key.
    pub fn of(cert: &File, key: &File) -> Result<Self, SetupError> {
        if cert.certificates().is_err() && cert.keys().is_ok() && key.keys().is_err() && key.chain().is_ok() {
            return Err(SetupError::Swapped { cert: cert.to_string(), key: key.to_string() });
        }
        let certificates = cert.chain()?;
        let all = parse(&certificates);
        let mut errors = Vec::new();
        for private in key.keys()? {
            let Ok(signer) = any_supported_type(private) else {
                errors.push(SetupError::UnsupportedKey { key: key.to_string(), kind: describe_key(private) });
                continue;
            };
            match find_leaf(&all, &*signer) {
                Ok(leaf) => {
                    let pair = Arc::new(CertifiedKey::new(order_chain(leaf, &all), signer));
                    return Ok(Self { name: cert.to_string(), pair });
                }
                Err(error) => errors.push(SetupError::KeyMismatch {
                    key: key.to_string(),
                    cert: cert.to_string(),
                    error,
                }),
            }
        }
        Err(errors.swap_remove(0))
    }

    /// When the leaf certificate expires, in seconds since 1970.
    pub fn expiry(&self) -> i64 {
        parse(&self.pair.cert[..1]).first().map_or(0, |(_, leaf)| leaf.validity().not_after.timestamp())
    }

    /// A warning for each certificate of the chain that has expired or is not valid yet.
    pub fn validity_warnings(&self) -> Vec<String> {
        let (now, mut warnings) = (ASN1Time::now(), Vec::new());
        for (index, (_, certificate)) in parse(&self.pair.cert).iter().enumerate() {
            let (which, cure) = match index {
                0 => (self.name.clone(), "renew it"),
                _ => (
                    format!("{} in {}", certificate.subject(), self.name),
                    "get the authority's current chain",
                ),
            };
            let validity = certificate.validity();
            if validity.not_after < now {
                warnings.push(format!("{which} expired at {}; {cure}", date(validity.not_after)));
            } else if now < validity.not_before {
                let from = date(validity.not_before);
                warnings.push(format!("{which} is not valid until {from}; check this host's clock"));
            }
        }
        warnings
    }

    /// A warning, if the certificate does not cover the host of `public_url`.
    pub fn host_warning(&self, public_url: &str) -> Option<String> {
        let host = Url::parse(public_url).ok()?.host()?.to_owned();
        let name = match &host {
            Host::Ipv6(ip) => ServerName::from(*ip),
            host => ServerName::try_from(host.to_string()).ok()?,
        };
        let leaf = ParsedCertificate::try_from(&self.pair.cert[0]);
        if leaf.and_then(|leaf| rustls::client::verify_server_name(&leaf, &name)).is_ok() {
            return None;
        }
        let names = match alternative_names(&parse(&self.pair.cert[..1]).first()?.1) {
            names if names.is_empty() => "it has no subjectAltName".into(),
            names => format!("it is for {}", names.join(", ")),
        };
        Some(format!(
            "{} does not cover {host}, the host of public_url: {names}; get one that does, or change public_url",
            self.name
        ))
    }
}

/// Parses each certificate. None is dropped, since [`File`] gives only certificates that parse.
fn parse<'a>(certificates: &'a [CertificateDer<'static>]) -> Vec<Parsed<'a>> {
    certificates.iter().filter_map(|der| Some((der, X509Certificate::from_der(der).ok()?.1))).collect()
}

fn issued(issuer: &X509Certificate, other: &X509Certificate) -> bool {
    other.issuer().as_raw() == issuer.subject().as_raw()
        && other.issuer().as_raw() != other.subject().as_raw()
}

/// The certificate of this key. If a renewal was added to the file, it is the first one that is valid now.
fn find_leaf<'a>(all: &'a [Parsed<'a>], signer: &dyn SigningKey) -> Result<&'a Parsed<'a>, LeafError> {
    let public = signer.public_key();
    let own = all.iter().filter(|(_, found)| public.as_deref() == Some(found.public_key().raw));
    let is_authority = |found: &X509Certificate| all.iter().any(|(_, other)| issued(found, other));
    match own.min_by_key(|(_, found)| !found.validity().is_valid()) {
        Some((_, found)) if is_authority(found) => {
            Err(LeafError::CaKey { subject: found.subject().to_string() })
        }
        Some(leaf) => Ok(leaf),
        None if all.iter().any(|(_, found)| has_unusual_curve_form(found)) => {
            Err(LeafError::UnusualCurveForm)
        }
        None => Err(LeafError::NotFound),
    }
}

/// Whether an EC certificate has explicit curve parameters or a compressed point. It then matches no key, even its own.
fn has_unusual_curve_form(certificate: &X509Certificate) -> bool {
    const UNCOMPRESSED: u8 = 4;
    let key = certificate.public_key();
    let is_named = key.algorithm.parameters.as_ref().is_some_and(|curve| curve.tag() == Tag::Oid);
    key.algorithm.algorithm == OID_KEY_TYPE_EC_PUBLIC_KEY
        && !(is_named && key.subject_public_key.data.starts_with(&[UNCOMPRESSED]))
}

/// Orders a chain: the leaf, each certificate's issuer in turn, and then the rest, which may be another path to a root.
fn order_chain(leaf: &Parsed, all: &[Parsed]) -> Vec<CertificateDer<'static>> {
    let mut rest = Vec::from_iter(all.iter().filter(|(_, other)| other.public_key() != leaf.1.public_key()));
    let (mut chain, mut last) = (vec![leaf.0.clone()], &leaf.1);
    while !rest.is_empty() {
        let (der, next) = rest[rest.iter().position(|(_, other)| issued(other, last)).unwrap_or(0)];
        rest.retain(|(other, _)| other != der);
        chain.push((*der).clone());
        last = next;
    }
    chain
}

fn alternative_names(certificate: &X509Certificate) -> Vec<String> {
    let Ok(Some(extension)) = certificate.subject_alternative_name() else { return Vec::new() };
    let names = extension.value.general_names.iter().filter_map(|name| match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => match <[u8; 4]>::try_from(bytes) {
            Ok(four) => Some(std::net::Ipv4Addr::from(four).to_string()),
            Err(_) => Some(std::net::Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_string()),
        },
        _ => None,
    });
    names.take(NAMES_SHOWN).collect()
}

fn date(time: ASN1Time) -> String {
    // The last second of the year 9999, past which a time cannot be written.
    let seconds = time.timestamp().clamp(0, 253_402_300_799) as u64;
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}
