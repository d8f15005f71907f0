//! Identifies a DER structure by its shape, since files' names and PEM labels are often wrong.

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::asn1_rs::{Any, FromBer, FromDer, Tag};
use x509_parser::prelude::{CertificateRevocationList, X509Certificate, X509CertificationRequest};

// The contents of the object identifiers that a private key can start with.
const RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01";
const RSA_PSS: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a";
const DSA: &[u8] = b"\x2a\x86\x48\xce\x38\x04\x01";
const ELLIPTIC: &[u8] = b"\x2a\x86\x48\xce\x3d\x02\x01";
const ED448: &[u8] = b"\x2b\x65\x71";

pub enum Item {
    Certificate(CertificateDer<'static>),
    Key(PrivateKeyDer<'static>),
    Unsupported(Unsupported),
}

/// What people supply by mistake in place of a certificate or a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unsupported {
    Pkcs12,
    JavaKeyStore,
    EncryptedKey,
    OpenSshKey,
    PuttyKey,
    PublicKey,
    Request,
    RevocationList,
    Parameters,
    /// OpenSSL's `TRUSTED CERTIFICATE`, which carries trust rules that may forbid its use.
    TrustRules,
    Archive,
}

/// The items in `der`, or `None` if it is truncated or of no known kind.
pub fn identify(der: &[u8]) -> Option<Vec<Item>> {
    let (rest, whole) = Any::from_ber(der).ok().filter(|(_, whole)| whole.tag() == Tag::Sequence)?;
    let members = members(whole.data);
    let item = match Vec::from_iter(members.iter().map(Any::tag))[..] {
        [Tag::Sequence, Tag::Sequence, Tag::BitString] => {
            if X509Certificate::from_der(der).is_ok() {
                // A DER file can hold several certificates, one after another.
                let mut items = vec![Item::Certificate(der[..der.len() - rest.len()].to_vec().into())];
                let mut rest = rest;
                while !rest.trim_ascii().is_empty() {
                    let after = X509Certificate::from_der(rest).ok()?.0;
                    items.push(Item::Certificate(rest[..rest.len() - after.len()].to_vec().into()));
                    rest = after;
                }
                return Some(items);
            } else if X509CertificationRequest::from_der(der).is_ok() {
                Item::Unsupported(Unsupported::Request)
            } else {
                CertificateRevocationList::from_der(der).ok()?;
                Item::Unsupported(Unsupported::RevocationList)
            }
        }
        [Tag::Oid, _] => return pkcs7_certificates(&members[1]),
        [Tag::Integer, Tag::Sequence, ..] if members[0].data == [3] => Item::Unsupported(Unsupported::Pkcs12),
        [Tag::Sequence, Tag::OctetString] => Item::Unsupported(Unsupported::EncryptedKey),
        [Tag::Sequence, Tag::BitString] | [Tag::Integer, Tag::Integer] => {
            Item::Unsupported(Unsupported::PublicKey)
        }
        _ => Item::Key(PrivateKeyDer::try_from(der[..der.len() - rest.len()].to_vec()).ok()?),
    };
    Some(vec![item])
}

fn members(mut contents: &[u8]) -> Vec<Any<'_>> {
    let mut members = Vec::new();
    while let Ok((rest, member)) = Any::from_ber(contents) {
        members.push(member);
        contents = rest;
    }
    members
}

/// The members of the outermost structure in `der`.
fn outer_members(der: &[u8]) -> Vec<Any<'_>> {
    Any::from_ber(der).map(|(_, whole)| members(whole.data)).unwrap_or_default()
}

/// The certificates in PKCS #7, which are the fourth member of a `SignedData` (RFC 2315, section 9.1).
fn pkcs7_certificates(content: &Any) -> Option<Vec<Item>> {
    let certificates = outer_members(content.data).get(3)?.data;
    X509Certificate::from_der(certificates).ok()?;
    identify(certificates)
}

/// Describes a key that cannot be used, for an error message.
pub fn describe_key(key: &PrivateKeyDer) -> String {
    let members = outer_members(key.secret_der());
    let rsa = |members: &[Any]| match members {
        // DSA's own format starts as RSA's does, and is shorter.
        [_, _, _, _, _, _] => Some("a DSA key".into()),
        [_, modulus, ..] => {
            let bytes = modulus.data.strip_prefix(&[0]).unwrap_or(modulus.data);
            let bits = 8 * bytes.len() - bytes.first()?.leading_zeros() as usize;
            (!(2048..=8192).contains(&bits)).then(|| format!("an RSA key of {bits} bits"))
        }
        _ => None,
    };
    let curve = "an EC key that is damaged or on another curve";
    let kind = match (key, &members[..]) {
        (PrivateKeyDer::Pkcs1(_), _) => rsa(&members),
        (PrivateKeyDer::Sec1(_), _) => Some(curve.into()),
        (_, [_, algorithm, inner, ..]) => match Any::from_ber(algorithm.data).map(|(_, oid)| oid.data) {
            Ok(RSA) => rsa(&outer_members(inner.data)),
            Ok(RSA_PSS) => Some("a key for RSA-PSS alone".into()),
            Ok(DSA) => Some("a DSA key".into()),
            Ok(ELLIPTIC) => Some(curve.into()),
            Ok(ED448) => Some("an Ed448 key".into()),
            _ => Some("a key of another kind".into()),
        },
        _ => None,
    };
    kind.unwrap_or_else(|| "a damaged key".into())
}
