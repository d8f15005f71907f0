//! VAPID (RFC 8292, and its drafts): a sender proves with a JWT that it holds a key.

use std::collections::HashMap;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ParsedPublicKey};

use super::headers::{parameter, parameter_in};
use crate::model::{Timestamp, sha256};
use crate::wire::http::Head;
use crate::wire::{base64, json};

const LIFETIME_SECONDS_MAX: f64 = 86_400.0;
const CLOCK_ERROR_SECONDS: f64 = 300.0;

/// The cache of verified JWTs is emptied when it has this many.
const VERIFIED_MAX: usize = 1792;

const POINT_BYTES: usize = 65;
const WRAPPED_POINT_BYTES: usize = 91;
pub const KEY_RULE: &str = "must be a P-256 public key, as an uncompressed point in base64url";

/// Why a request's VAPID is refused. Each text tells the sender what to change.
#[derive(Debug, thiserror::Error)]
pub enum VapidError {
    #[error("This subscription needs VAPID; send Authorization: vapid t=<JWT>, k=<key>")]
    Required,
    #[error("The VAPID key is not the applicationServerKey that the device subscribed with")]
    OtherKey,
    #[error("Authorization must be: vapid t=<JWT>, k=<key>")]
    MissingParameter,
    #[error("That form of Authorization needs Crypto-Key: p256ecdsa=<key>")]
    MissingCryptoKey,
    #[error("Authorization has an unknown scheme; send: vapid t=<JWT>, k=<key>")]
    UnknownScheme,
    #[error(
        "The JWT in Authorization must be a JSON header, JSON claims and a signature, in base64url with dots between"
    )]
    Malformed,
    #[error("The JWT's alg must be ES256")]
    Algorithm,
    #[error("The JWT's aud claim must be {origin}")]
    Audience { origin: String },
    #[error("The JWT needs an exp claim: a number of seconds since 1970")]
    NoExpiry,
    #[error("The JWT has expired: its exp claim is in the past")]
    Expired,
    #[error("The JWT's exp claim is more than 24 hours ahead; it is in seconds since 1970")]
    ExpiresTooLate,
    #[error("The VAPID key {KEY_RULE}")]
    BadKey,
    #[error("The JWT's signature does not match the VAPID key; ES256 is 64 bytes, r and then s")]
    BadSignature,
}

/// A hash that identifies a public key, whichever encoding it came in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyDigest(pub [u8; 16]);

impl KeyDigest {
    pub fn of(key: &str) -> Option<Self> {
        read_key(key).map(|(digest, _)| digest)
    }
}

/// Takes a bare point, or one in X.509's wrapping. Only the point is parsed, so that the key which checks a
/// signature is the very one that the digest stands for.
fn read_key(text: &str) -> Option<(KeyDigest, ParsedPublicKey)> {
    let bytes =
        base64::decode(text).filter(|bytes| [POINT_BYTES, WRAPPED_POINT_BYTES].contains(&bytes.len()))?;
    let point = bytes.last_chunk::<POINT_BYTES>().filter(|point| point[0] == 4)?;
    Some((KeyDigest(sha256(&[point])), ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point).ok()?))
}

pub struct Verifier {
    /// What a JWT must name as its audience.
    origin: String,
    /// A cache, by a hash of the JWT and its key. Senders reuse a JWT for hours, and checking a signature costs
    /// more than a push.
    verified: HashMap<[u8; 32], Verified>,
}

#[derive(Clone, Copy)]
struct Verified {
    key: KeyDigest,
    expires_at: f64,
}

impl Verifier {
    pub fn new(origin: String) -> Self {
        Self { origin, verified: HashMap::new() }
    }

    /// Checks the request's VAPID, if it has any. A subscription that is `bound` to a key requires that key.
    pub fn authorize(
        &mut self,
        bound: Option<KeyDigest>,
        head: &Head,
        json: &mut json::Parser,
        now: Timestamp,
    ) -> Result<(), VapidError> {
        match (bound, self.proven_key(head, json, now)?) {
            (Some(_), None) => Err(VapidError::Required),
            (Some(bound), Some(proven)) if bound != proven => Err(VapidError::OtherKey),
            _ => Ok(()),
        }
    }

    /// The key that a request proves it holds, or `None` if it has no `Authorization`.
    fn proven_key(
        &mut self,
        head: &Head,
        json: &mut json::Parser,
        now: Timestamp,
    ) -> Result<Option<KeyDigest>, VapidError> {
        let Some((jwt, key)) = credentials(head)? else { return Ok(None) };
        let name = sha256(&[&jwt.len().to_be_bytes(), jwt.as_bytes(), key.as_bytes()]);
        let known = self.verified.get(&name).copied();
        let verified = known.map_or_else(|| self.verify(jwt, key, json), Ok)?;
        let seconds_left = verified.expires_at - now.0 as f64 / 1000.0;
        if seconds_left < -CLOCK_ERROR_SECONDS {
            return Err(VapidError::Expired);
        }
        if seconds_left > LIFETIME_SECONDS_MAX + CLOCK_ERROR_SECONDS {
            return Err(VapidError::ExpiresTooLate);
        }
        if known.is_none() {
            if self.verified.len() >= VERIFIED_MAX {
                self.verified.clear();
            }
            self.verified.insert(name, verified);
        }
        Ok(Some(verified.key))
    }

    fn verify(&self, jwt: &str, key: &str, json: &mut json::Parser) -> Result<Verified, VapidError> {
        let (signed, signature) = jwt.rsplit_once('.').ok_or(VapidError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(VapidError::Malformed)?;
        let [Some(mut header), Some(mut claims), Some(signature)] =
            [header, claims, signature].map(base64::decode)
        else {
            return Err(VapidError::Malformed);
        };
        if json.object(&mut header).ok_or(VapidError::Malformed)?.root().get("alg").text() != Some("ES256") {
            return Err(VapidError::Algorithm);
        }
        let claims = json.object(&mut claims).ok_or(VapidError::Malformed)?;
        let audience = claims.root().get("aud");
        if !audience
            .items()
            .chain([audience])
            .filter_map(json::Value::text)
            .any(|audience| self.is_origin(audience))
        {
            return Err(VapidError::Audience { origin: self.origin.clone() });
        }
        let expires_at = claims.root().get("exp").number().ok_or(VapidError::NoExpiry)?;
        let (digest, key) = read_key(key).ok_or(VapidError::BadKey)?;
        key.verify_sig(signed.as_bytes(), &signature).map_err(|_| VapidError::BadSignature)?;
        Ok(Verified { key: digest, expires_at })
    }

    /// Whether `audience` is this server's origin, ignoring a final slash, a default port and the host's case.
    fn is_origin(&self, audience: &str) -> bool {
        url::Url::parse(audience).is_ok_and(|url| url.as_str().strip_suffix('/') == Some(&self.origin))
    }
}

/// The JWT and the key, from the standard's one header or the drafts' two.
fn credentials<'a>(head: &Head<'a>) -> Result<Option<(&'a str, &'a str)>, VapidError> {
    let Some(header) = head.header("authorization").filter(|header| !header.is_empty()) else {
        return Ok(None);
    };
    let (scheme, rest) = header.split_once([' ', '\t']).unwrap_or((header, ""));
    let found = match scheme.to_ascii_lowercase().as_str() {
        "vapid" => {
            let both = parameter_in(rest, "t").zip(parameter_in(rest, "k"));
            both.ok_or(VapidError::MissingParameter)?
        }
        "webpush" | "bearer" => {
            let key = parameter(head, "crypto-key", "p256ecdsa");
            (rest.trim(), key.ok_or(VapidError::MissingCryptoKey)?)
        }
        _ => return Err(VapidError::UnknownScheme),
    };
    Ok(Some(found))
}
