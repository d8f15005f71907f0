//! The kinds of value that settings hold. Each reads the same from a file, a variable or a flag.

use std::fmt;
use std::marker::PhantomData;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;
use std::time::Duration;

use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::errors::ValueError;

/// A length of time, such as `"10s"` or `"60d"`. A bare number is seconds.
#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(try_from = "String")]
pub struct Span(Duration);

impl Span {
    /// Keeps all arithmetic on deadlines far from overflow.
    const MAX: Self = Self::days(3650);

    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub const fn days(days: u64) -> Self {
        Self::seconds(days * 86_400)
    }
}

impl Deref for Span {
    type Target = Duration;

    fn deref(&self) -> &Duration {
        &self.0
    }
}

impl TryFrom<String> for Span {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
            return Err(ValueError::AmbiguousTimeUnit);
        }
        let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        match seconds.or_else(|| humantime::parse_duration(text).ok()) {
            Some(span) if span <= *Self::MAX => Ok(Self(span)),
            Some(_) => Err(ValueError::TimeTooLong),
            None => Err(ValueError::NotATime),
        }
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.subsec_nanos() > 0 {
            return write!(f, "{}", humantime::format_duration(self.0));
        }
        in_largest_unit(f, self.as_secs(), [(86_400, "d"), (3600, "h"), (60, "m")], "s")
    }
}

/// Writes an amount in the largest of `units` that divides it exactly, or else in the unit `least`.
fn in_largest_unit(f: &mut fmt::Formatter, count: u64, units: [(u64, &str); 3], least: &str) -> fmt::Result {
    let fits = |(size, _): &(u64, _)| count > 0 && count.is_multiple_of(*size);
    let (size, unit) = units.into_iter().find(fits).unwrap_or((1, least));
    write!(f, "{}{unit}", count / size)
}

/// A number of bytes, such as `4096` or `"64MiB"`.
#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(try_from = "String")]
pub struct Size(usize);

impl Size {
    pub const fn of(bytes: usize) -> Self {
        Self(bytes)
    }

    pub const fn kibibytes(count: usize) -> Self {
        Self(count << 10)
    }

    pub const fn mebibytes(count: usize) -> Self {
        Self(count << 20)
    }

    pub const fn bytes(self) -> usize {
        self.0
    }
}

impl TryFrom<String> for Size {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        // "4.096" is four thousand in much of the world, and would be read as four.
        if text.contains('.') && !text.contains(|letter| "kmgtKMGT".contains(letter)) {
            return Err(ValueError::FractionalSize);
        }
        let bytes = text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
        match bytes.and_then(|bytes| usize::try_from(bytes).ok()) {
            Some(bytes) if bytes <= usize::MAX / 8 => Ok(Self(bytes)),
            _ => Err(ValueError::NotASize),
        }
    }
}

impl fmt::Debug for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        in_largest_unit(f, self.0 as u64, [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")], "")
    }
}

/// A password or bearer token, which never prints. Empty means not set.
#[derive(Clone, Default, Deserialize)]
#[serde(from = "String")]
pub struct Secret(String);

impl Secret {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares in constant time.
    pub fn matches(&self, text: &str) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(text.as_bytes(), self.0.as_bytes()).is_ok()
    }

    /// Whether an HTTP header can carry it: it is printable ASCII with no spaces.
    pub(super) fn fits_in_header(&self) -> bool {
        self.0.bytes().all(|byte| byte.is_ascii_graphic())
    }

    /// Whether an `Authorization` header holds this secret as a bearer token.
    pub fn authorizes(&self, header: Option<&str>) -> bool {
        let Some((scheme, token)) = header.and_then(|header| header.split_once(' ')) else { return false };
        scheme.eq_ignore_ascii_case("bearer") && self.matches(token.trim())
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A 256-bit key, written as 64 hex digits, which never prints.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct SecretKey(pub [u8; 32]);

impl TryFrom<String> for SecretKey {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        hex::FromHex::from_hex(text.trim()).map(Self).map_err(|_| ValueError::NotASecretKey)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

pub(super) fn empty_as_none<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SecretKey>, D::Error> {
    let text = String::deserialize(from)?;
    if text.is_empty() { Ok(None) } else { text.try_into().map(Some).map_err(Error::custom) }
}

/// Where clients reach the server: `http` or `https`, a host and perhaps a path, with no final slash.
/// It needs no escapes in JSON.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl(String);

impl PublicUrl {
    /// The URL at which this host reaches its own plain listener.
    pub fn of_listener(mut address: SocketAddr) -> Self {
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Self(format!("http://{address}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The scheme, the host, and the port unless it is the scheme's default.
    pub fn origin(&self) -> String {
        url::Url::parse(&self.0).map_or_else(|_| self.0.clone(), |url| url.origin().ascii_serialization())
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let plain = |url: &url::Url| {
            matches!(url.scheme(), "http" | "https")
                && !url.as_str().contains(['"', '\\'])
                && url.username().is_empty()
                && url.password().or(url.query()).or(url.fragment()).is_none()
        };
        match url::Url::parse(text.trim()) {
            Ok(url) if plain(&url) => Ok(Self(url.as_str().trim_end_matches('/').into())),
            _ => Err(ValueError::NotAPublicUrl),
        }
    }
}

/// A list setting: an array, or one comma-separated string as in an environment variable.
#[derive(Clone, Debug)]
pub struct List<T>(Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T, const N: usize> From<[T; N]> for List<T> {
    fn from(items: [T; N]) -> Self {
        Self(items.into())
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Items<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Items<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a list")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items))
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
                let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
                items.map(|item| T::deserialize(StrDeserializer::new(item))).collect()
            }
        }

        from.deserialize_any(Items(PhantomData)).map(Self)
    }
}
