//! Reads a file of certificates or keys as editors, authorities and other programs leave it. Where that cannot be
//! used, the error says what the file is and how to convert it. No error quotes a file, which may hold a key.

use std::fmt;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::der::{self, Item, Other};
use crate::wire::base64;

/// Many times the largest bundle of authorities.
const BYTES_MAX: u64 = 16 << 20;

const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";
const DASHES: &str = "-----";

/// How files that are neither PEM nor DER start.
const SIGNATURES: [(&[u8], Other); 7] = [
    (b"\xfe\xed\xfe\xed", Other::JavaKeyStore),
    (b"\xce\xce\xce\xce", Other::JavaKeyStore),
    (b"PuTTY-User-Key-File", Other::PuttyKey),
    (b"ssh-", Other::PublicKey),
    (b"ecdsa-sha2-", Other::PublicKey),
    (b"PK\x03\x04", Other::Archive),
    (b"\x1f\x8b", Other::Archive),
];

/// It prints as its setting and its path.
pub struct File {
    setting: String,
    path: String,
    items: Vec<Item>,
    is_der: bool,
}

impl File {
    /// `setting` is the setting or flag that names it.
    pub fn read(setting: &str, path: &Path) -> Result<Self, String> {
        let name = path.to_string_lossy();
        let mut bytes = Vec::new();
        let read =
            std::fs::File::open(path).and_then(|file| file.take(BYTES_MAX + 1).read_to_end(&mut bytes));
        if let Err(error) = read {
            if name.contains(BEGIN) || parse(name.as_bytes()).is_ok_and(|items| !items.is_empty()) {
                return Err(format!(
                    "{setting} is the path of a file, and not its text; save that in a file"
                ));
            }
            let cure = match error.kind() {
                ErrorKind::PermissionDenied => "let this user read it and the folders above it",
                ErrorKind::IsADirectory => "name the file inside it",
                _ if name.starts_with('~') => "write the path in full, since ~ is not expanded",
                _ if path.is_relative() => "check the path, which starts at the working directory",
                _ => "check the path",
            };
            return Err(format!("cannot read {setting} {name}: {error}; {cure}"));
        }
        Self::of(setting, &name, &bytes)
    }

    /// For one that has been read already.
    pub fn of(setting: &str, path: &str, bytes: &[u8]) -> Result<Self, String> {
        let items = parse(bytes).map_err(|fault| format!("{setting} {path} {fault}"))?;
        Ok(Self { setting: setting.into(), path: path.into(), items, is_der: der::identify(bytes).is_some() })
    }

    /// At least one, in the file's order.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let certificates = Vec::from_iter(self.items.iter().filter_map(|item| match item {
            Item::Certificate(certificate) => Some(certificate.clone()),
            _ => None,
        }));
        if certificates.is_empty() { Err(self.lacks(Wanted::Certificate)) } else { Ok(certificates) }
    }

    /// The same, unless some of them cannot be read. A chain is of no use with a link left out.
    pub(super) fn chain(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        if self.items.iter().any(|item| matches!(item, Item::Other(Other::TrustRules))) {
            return Err(format!("{self} has {}", self.describe(Other::TrustRules, Wanted::Certificate)));
        }
        self.certificates()
    }

    /// At least one, in the file's order.
    pub fn keys(&self) -> Result<Vec<&PrivateKeyDer<'static>>, String> {
        let keys = Vec::from_iter(self.items.iter().filter_map(|item| match item {
            Item::Key(key) => Some(key),
            _ => None,
        }));
        if keys.is_empty() { Err(self.lacks(Wanted::Key)) } else { Ok(keys) }
    }

    fn lacks(&self, wanted: Wanted) -> String {
        let rank = |item: &&Item| match item {
            Item::Other(Other::Parameters) => 2,
            Item::Other(_) => 0,
            _ => 1,
        };
        let found = match self.items.iter().min_by_key(rank) {
            Some(Item::Other(other)) => format!("it has {}", self.describe(*other, wanted)),
            Some(Item::Certificate(_)) => format!("it has only certificates; {}", wanted.cure()),
            Some(Item::Key(_)) => format!("it has only a private key; {}", wanted.cure()),
            None => format!("it is neither PEM nor DER; {}", wanted.cure()),
        };
        let wanted = if wanted == Wanted::Key { "private key that can be used" } else { "certificate" };
        format!("{self} holds no {wanted}: {found}")
    }

    /// What it is, and the cure.
    fn describe(&self, other: Other, wanted: Wanted) -> String {
        let is_plain = self.path.chars().all(|letter| letter.is_alphanumeric() || "/._-".contains(letter));
        let path =
            if is_plain { self.path.clone() } else { format!("'{}'", self.path.replace('\'', r"'\''")) };
        let (what, command) = match other {
            Other::Pkcs12 => {
                ("a PKCS#12 bundle", Some(format!("openssl pkcs12 -in {path} -nodes -legacy -out both.pem")))
            }
            Other::JavaKeyStore => (
                "a Java key store",
                Some(format!(
                    "keytool -importkeystore -srckeystore {path} -destkeystore both.p12 -deststoretype PKCS12 && \
                     openssl pkcs12 -in both.p12 -nodes -out both.pem"
                )),
            ),
            Other::TrustRules => (
                "a certificate with OpenSSL's trust rules",
                Some(format!("openssl storeutl -certs -out plain-chain.pem {path}")),
            ),
            Other::EncryptedKey => {
                let form = if self.is_der { " -inform DER" } else { "" };
                ("a key under a password", Some(format!("openssl pkey{form} -in {path} -out plain-key.pem")))
            }
            Other::OpenSshKey => (
                "a key in OpenSSH's format",
                Some(format!("cp {path} plain-key.pem && ssh-keygen -p -N '' -m PKCS8 -f plain-key.pem")),
            ),
            Other::PuttyKey => (
                "a key in PuTTY's format",
                Some(format!("puttygen {path} -O private-openssh -o plain-key.pem")),
            ),
            Other::PublicKey => ("a public key", None),
            Other::Request => ("a certificate signing request", None),
            Other::RevocationList => ("a revocation list", None),
            Other::Parameters => ("only the parameters for a key", None),
            Other::Archive => return "compressed files; unpack it, and name one of those".into(),
        };
        let yields_it = match other {
            Other::EncryptedKey | Other::OpenSshKey | Other::PuttyKey => wanted == Wanted::Key,
            Other::TrustRules => wanted == Wanted::Certificate,
            _ => true,
        };
        match command.filter(|_| yields_it) {
            Some(command) => format!("{what}; convert it with `{command}`"),
            None => format!("{what}; {}", wanted.cure()),
        }
    }
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.setting, self.path)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    Certificate,
    Key,
}

impl Wanted {
    fn cure(self) -> &'static str {
        match self {
            Self::Certificate => "give it the file that has BEGIN CERTIFICATE, from the authority",
            Self::Key => "give it the file that has BEGIN PRIVATE KEY",
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("is empty; copy it again")]
    Empty,
    #[error("is too large to be certificates or a key; check the path")]
    TooLarge,
    #[error("is DER that is cut short or damaged; copy it again, as binary")]
    BrokenDer,
    #[error("is cut short: the block at line {0} has no END line; copy it again")]
    NoEnd(usize),
    #[error(
        "has an END at line {0} with no BEGIN line, which needs five plain dashes each side; copy it again"
    )]
    NoBegin(usize),
    #[error("is damaged: the block at line {0} has lost or gained characters; copy it again")]
    Damaged(usize),
}

fn parse(bytes: &[u8]) -> Result<Vec<Item>, Fault> {
    if bytes.len() as u64 > BYTES_MAX {
        return Err(Fault::TooLarge);
    }
    if let Some(items) = parse_binary(bytes) {
        return Ok(items);
    }
    let text = ascii(bytes);
    if text.contains(BEGIN) || find_end(&text).is_some() {
        return parse_pem(&text);
    }
    // DER without its armour, or a whole file as a Kubernetes secret shows it.
    match base64::decode(&text) {
        // A sequence, with a length too long for one byte.
        _ if matches!(bytes, [0x30, 0x80..=0x84, ..]) => Err(Fault::BrokenDer),
        _ if text.trim().is_empty() => Err(Fault::Empty),
        Some(inner) => parse_binary(&inner).map_or_else(|| parse_pem(&ascii(&inner)), Ok),
        None => Ok(Vec::new()),
    }
}

fn parse_binary(bytes: &[u8]) -> Option<Vec<Item>> {
    let known = SIGNATURES.iter().find(|(signature, _)| bytes.starts_with(signature));
    known.map(|(_, other)| vec![Item::Other(*other)]).or_else(|| der::identify(bytes))
}

/// All that counts in PEM is ASCII, so leaving out the rest reads UTF-16, and drops byte-order marks and no-break
/// spaces. Lines that are commented out are left empty.
fn ascii(bytes: &[u8]) -> String {
    let text =
        String::from_iter(bytes.iter().filter(|byte| (1..128).contains(*byte)).map(|byte| *byte as char));
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Vec::from_iter(text.lines().map(|line| if line.trim_start().starts_with('#') { "" } else { line }))
        .join("\n")
}

/// An END line, even one whose dashes a word processor has changed.
fn find_end(text: &str) -> Option<usize> {
    [END, "END CERTIFICATE", "END PRIVATE KEY"].iter().find_map(|marker| text.find(marker))
}

/// Goes by the markers and not by lines, since files get joined with no newline and pasted onto one line.
fn parse_pem(text: &str) -> Result<Vec<Item>, Fault> {
    let line_of = |part: &str| 1 + text[..part.as_ptr().addr() - text.as_ptr().addr()].matches('\n').count();
    let check_gap = |gap: &str| match find_end(gap) {
        Some(at) => Err(Fault::NoBegin(line_of(&gap[at..]))),
        None => Ok(()),
    };
    let (mut items, mut parts) = (Vec::new(), text.split(BEGIN));
    check_gap(parts.next().unwrap_or_default())?;
    for part in parts {
        let (block, gap) = part.split_once(END).ok_or_else(|| Fault::NoEnd(line_of(part)))?;
        check_gap(gap)?;
        items.extend(parse_block(block).ok_or_else(|| Fault::Damaged(line_of(part)))?);
    }
    // A file cut inside a BEGIN line would pass for a shorter chain.
    match text.lines().last().filter(|last| !last.is_empty() && BEGIN.starts_with(last) && last.len() > 3) {
        Some(last) => Err(Fault::NoEnd(line_of(last))),
        None => Ok(items),
    }
}

/// From the label on. A block of no known kind gives nothing, and one that is damaged gives `None`.
fn parse_block(block: &str) -> Option<Vec<Item>> {
    let (label, body) = block.split_once(DASHES)?;
    let label = label.trim();
    let other = match label {
        "OPENSSH PRIVATE KEY" => Other::OpenSshKey,
        "TRUSTED CERTIFICATE" => Other::TrustRules,
        _ if label.ends_with("PARAMETERS") => Other::Parameters,
        _ if body.contains("Proc-Type:") => Other::EncryptedKey,
        _ if ["CERTIFICATE", "KEY", "PKCS", "CMS", "CRL"].iter().any(|word| label.contains(word)) => {
            // The escapes are those of a string copied out of JSON.
            let body = body.replace("\\r", "").replace("\\n", "");
            return der::identify(&base64::decode(body.trim_matches('-'))?);
        }
        _ => return Some(Vec::new()),
    };
    Some(vec![Item::Other(other)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_cut_anywhere_never_passes_for_a_shorter_chain() {
        let certificate = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap().cert;
        for one in [certificate.der().to_vec(), certificate.pem().into_bytes()] {
            let two = one.repeat(2);
            // Up to three dashes are what `openssl s_client` prints between blocks.
            for size in one.len() + 4..two.len() {
                assert!(parse(&two[..size]).ok().is_none_or(|items| items.len() == 2), "{size}");
            }
        }
    }

    #[test]
    fn no_change_of_a_byte_is_a_panic() {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        for whole in
            [made.cert.der().to_vec(), made.cert.pem().into_bytes(), made.signing_key.serialize_der()]
        {
            for (at, byte) in (0..whole.len()).flat_map(|at| [0, b'-', 0x30, 0x80].map(|byte| (at, byte))) {
                let mut changed = whole.clone();
                changed[at] = byte;
                let items = parse(&changed).unwrap_or_default();
                assert!(items.len() <= 1);
                if let [Item::Key(key)] = &items[..] {
                    assert!(der::describe_key(key).contains("key"));
                }
            }
        }
    }
}
