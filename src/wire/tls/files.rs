//! Reads files of certificates or keys in the many forms that editors, CAs and other programs produce. If a file
//! cannot be used, the error says what it is and how to convert it. No error quotes a file, which may hold a key.

use std::fmt;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::der::{self, Item, Unsupported};
use crate::wire::base64;

/// Many times the size of the largest CA bundle.
const BYTES_MAX: u64 = 16 << 20;

const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";
const DASHES: &str = "-----";

/// The magic numbers of files that are neither PEM nor DER.
const SIGNATURES: [(&[u8], Unsupported); 7] = [
    (b"\xfe\xed\xfe\xed", Unsupported::JavaKeyStore),
    (b"\xce\xce\xce\xce", Unsupported::JavaKeyStore),
    (b"PuTTY-User-Key-File", Unsupported::PuttyKey),
    (b"ssh-", Unsupported::PublicKey),
    (b"ecdsa-sha2-", Unsupported::PublicKey),
    (b"PK\x03\x04", Unsupported::Archive),
    (b"\x1f\x8b", Unsupported::Archive),
];

/// Why a file cannot be used. `file` is its setting and its path.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("{setting} is the path of a file, and not its text; save that in a file")]
    ContentAsPath { setting: String },
    #[error("cannot read {file}: {error}; {advice}")]
    Unreadable { file: String, error: std::io::Error, advice: &'static str },
    #[error("{file} {error}")]
    Malformed { file: String, error: ParseError },
    /// `found` describes what the file holds instead, and what to do about that.
    #[error("{file} holds no {}: {found}", .expected.name())]
    Missing { file: String, expected: Expected, found: String },
    #[error("{file} has {found}")]
    TrustRulesInChain { file: String, found: String },
    #[error("{file} has only malformed certificates; get the authority's own again")]
    NoUsableCa { file: String },
}

/// Reads a file of CA certificates, given with the name of its setting.
pub fn read_ca_certificates((setting, path): (&str, &Path)) -> Result<RootCertStore, FileError> {
    let (file, mut roots) = (File::read(setting, path)?, RootCertStore::empty());
    let (added, _) = roots.add_parsable_certificates(file.certificates()?);
    if added == 0 {
        return Err(FileError::NoUsableCa { file: file.to_string() });
    }
    Ok(roots)
}

/// The parsed contents of a file of certificates or keys. `Display` gives its setting and its path.
pub struct File {
    setting: String,
    path: String,
    items: Vec<Item>,
    is_der: bool,
}

impl File {
    /// `setting` is the setting or flag that names the file.
    pub fn read(setting: &str, path: &Path) -> Result<Self, FileError> {
        let name = path.to_string_lossy();
        let mut bytes = Vec::new();
        let read =
            std::fs::File::open(path).and_then(|file| file.take(BYTES_MAX + 1).read_to_end(&mut bytes));
        if let Err(error) = read {
            if name.contains(BEGIN) || parse(name.as_bytes()).is_ok_and(|items| !items.is_empty()) {
                return Err(FileError::ContentAsPath { setting: setting.into() });
            }
            let advice = if error.kind() == ErrorKind::PermissionDenied {
                "let this user read it and the folders above it"
            } else if error.kind() == ErrorKind::IsADirectory {
                "name the file inside it"
            } else if name.starts_with('~') {
                "write the path in full, since ~ is not expanded"
            } else if path.is_relative() {
                "check the path, which starts at the working directory"
            } else {
                "check the path"
            };
            return Err(FileError::Unreadable { file: format!("{setting} {name}"), error, advice });
        }
        Self::of(setting, &name, &bytes)
    }

    /// Parses a file that has been read already.
    pub fn of(setting: &str, path: &str, bytes: &[u8]) -> Result<Self, FileError> {
        let items = parse(bytes)
            .map_err(|error| FileError::Malformed { file: format!("{setting} {path}"), error })?;
        Ok(Self { setting: setting.into(), path: path.into(), items, is_der: der::identify(bytes).is_some() })
    }

    /// The certificates, in the file's order. It is an error if there is none.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, FileError> {
        let certificates = Vec::from_iter(self.items.iter().filter_map(|item| match item {
            Item::Certificate(certificate) => Some(certificate.clone()),
            _ => None,
        }));
        if certificates.is_empty() { Err(self.missing(Expected::Certificate)) } else { Ok(certificates) }
    }

    /// Like [`Self::certificates`], but fails if any has trust rules: leaving that one out would break the chain.
    pub(super) fn chain(&self) -> Result<Vec<CertificateDer<'static>>, FileError> {
        if self.items.iter().any(|item| matches!(item, Item::Unsupported(Unsupported::TrustRules))) {
            let found = self.describe(Unsupported::TrustRules, Expected::Certificate);
            return Err(FileError::TrustRulesInChain { file: self.to_string(), found });
        }
        self.certificates()
    }

    /// The private keys, in the file's order. It is an error if there is none.
    pub fn keys(&self) -> Result<Vec<&PrivateKeyDer<'static>>, FileError> {
        let keys = Vec::from_iter(self.items.iter().filter_map(|item| match item {
            Item::Key(key) => Some(key),
            _ => None,
        }));
        if keys.is_empty() { Err(self.missing(Expected::Key)) } else { Ok(keys) }
    }

    /// The error for a file without what is expected. It describes the item that best explains the mistake.
    fn missing(&self, expected: Expected) -> FileError {
        let rank = |item: &&Item| match item {
            Item::Unsupported(Unsupported::Parameters) => 2,
            Item::Unsupported(_) => 0,
            _ => 1,
        };
        let found = match self.items.iter().min_by_key(rank) {
            Some(Item::Unsupported(unsupported)) => {
                format!("it has {}", self.describe(*unsupported, expected))
            }
            Some(Item::Certificate(_)) => format!("it has only certificates; {}", expected.advice()),
            Some(Item::Key(_)) => format!("it has only a private key; {}", expected.advice()),
            None => format!("it is neither PEM nor DER; {}", expected.advice()),
        };
        FileError::Missing { file: self.to_string(), expected, found }
    }

    /// Says what an unsupported item is, and how to convert it or which file to use instead.
    fn describe(&self, unsupported: Unsupported, expected: Expected) -> String {
        let is_plain = self.path.chars().all(|letter| letter.is_alphanumeric() || "/._-".contains(letter));
        let path =
            if is_plain { self.path.clone() } else { format!("'{}'", self.path.replace('\'', r"'\''")) };
        let (what, command) = match unsupported {
            Unsupported::Pkcs12 => {
                ("a PKCS#12 bundle", Some(format!("openssl pkcs12 -in {path} -nodes -legacy -out both.pem")))
            }
            Unsupported::JavaKeyStore => (
                "a Java key store",
                Some(format!(
                    "keytool -importkeystore -srckeystore {path} -destkeystore both.p12 -deststoretype PKCS12 && \
                     openssl pkcs12 -in both.p12 -nodes -out both.pem"
                )),
            ),
            Unsupported::TrustRules => (
                "a certificate with OpenSSL's trust rules",
                Some(format!("openssl storeutl -certs -out plain-chain.pem {path}")),
            ),
            Unsupported::EncryptedKey => {
                let form = if self.is_der { " -inform DER" } else { "" };
                ("a key under a password", Some(format!("openssl pkey{form} -in {path} -out plain-key.pem")))
            }
            Unsupported::OpenSshKey => (
                "a key in OpenSSH's format",
                Some(format!("cp {path} plain-key.pem && ssh-keygen -p -N '' -m PKCS8 -f plain-key.pem")),
            ),
            Unsupported::PuttyKey => (
                "a key in PuTTY's format",
                Some(format!("puttygen {path} -O private-openssh -o plain-key.pem")),
            ),
            Unsupported::PublicKey => ("a public key", None),
            Unsupported::Request => ("a certificate signing request", None),
            Unsupported::RevocationList => ("a revocation list", None),
            Unsupported::Parameters => ("only the parameters for a key", None),
            Unsupported::Archive => return "compressed files; unpack it, and name one of those".into(),
        };
        let conversion_helps = match unsupported {
            Unsupported::EncryptedKey | Unsupported::OpenSshKey | Unsupported::PuttyKey => {
                expected == Expected::Key
            }
            Unsupported::TrustRules => expected == Expected::Certificate,
            _ => true,
        };
        match command {
            Some(command) if conversion_helps => format!("{what}; convert it with `{command}`"),
            _ => format!("{what}; {}", expected.advice()),
        }
    }
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.setting, self.path)
    }
}

/// What a setting's file should hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Certificate,
    Key,
}

impl Expected {
    fn name(self) -> &'static str {
        match self {
            Self::Certificate => "certificate",
            Self::Key => "private key that can be used",
        }
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Certificate => "give it the file that has BEGIN CERTIFICATE, from the authority",
            Self::Key => "give it the file that has BEGIN PRIVATE KEY",
        }
    }
}

/// Each message follows the file's name. A number is a line of the file.
#[derive(Debug, thiserror::Error)]
pub enum ParseError {
    #[error("is empty; copy it again")]
    Empty,
    #[error("is too large to be certificates or a key; check the path")]
    TooLarge,
    #[error("is DER that is cut short or damaged; copy it again, as binary")]
    DamagedDer,
    #[error("is cut short: the block at line {0} has no END line; copy it again")]
    NoEnd(usize),
    #[error(
        "has an END at line {0} with no BEGIN line, which needs five plain dashes each side; copy it again"
    )]
    NoBegin(usize),
    #[error("is damaged: the block at line {0} has lost or gained characters; copy it again")]
    Damaged(usize),
}

fn parse(bytes: &[u8]) -> Result<Vec<Item>, ParseError> {
    if bytes.len() as u64 > BYTES_MAX {
        return Err(ParseError::TooLarge);
    }
    if let Some(items) = parse_binary(bytes) {
        return Ok(items);
    }
    let text = ascii(bytes);
    if text.contains(BEGIN) || find_end(&text).is_some() {
        return parse_pem(&text);
    }
    // DER starts with a sequence whose length is too long for one byte.
    if matches!(bytes, [0x30, 0x80..=0x84, ..]) {
        return Err(ParseError::DamagedDer);
    }
    if text.trim().is_empty() {
        return Err(ParseError::Empty);
    }
    // Bare base64: DER without its PEM markers, or a whole file as a Kubernetes secret shows it.
    match base64::decode(&text) {
        Some(inner) => parse_binary(&inner).map_or_else(|| parse_pem(&ascii(&inner)), Ok),
        None => Ok(Vec::new()),
    }
}

fn parse_binary(bytes: &[u8]) -> Option<Vec<Item>> {
    let known = SIGNATURES.iter().find(|(signature, _)| bytes.starts_with(signature));
    known.map(|(_, unsupported)| vec![Item::Unsupported(*unsupported)]).or_else(|| der::identify(bytes))
}

/// Keeps only the ASCII, which is all that matters in PEM. That decodes UTF-16, and drops byte-order marks and
/// no-break spaces. Lines that are commented out become empty.
fn ascii(bytes: &[u8]) -> String {
    let text =
        String::from_iter(bytes.iter().filter(|byte| (1..128).contains(*byte)).map(|byte| *byte as char));
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Vec::from_iter(text.lines().map(|line| if line.trim_start().starts_with('#') { "" } else { line }))
        .join("\n")
}

/// Finds an END line, even one whose dashes a word processor has changed.
fn find_end(text: &str) -> Option<usize> {
    [END, "END CERTIFICATE", "END PRIVATE KEY"].iter().find_map(|marker| text.find(marker))
}

/// Splits at the markers and not at lines, since files get joined with no newline and pasted onto one line.
fn parse_pem(text: &str) -> Result<Vec<Item>, ParseError> {
    let line_of = |part: &str| 1 + text[..part.as_ptr().addr() - text.as_ptr().addr()].matches('\n').count();
    let check_gap = |gap: &str| match find_end(gap) {
        Some(at) => Err(ParseError::NoBegin(line_of(&gap[at..]))),
        None => Ok(()),
    };
    let (mut items, mut parts) = (Vec::new(), text.split(BEGIN));
    check_gap(parts.next().unwrap_or_default())?;
    for part in parts {
        let (block, gap) = part.split_once(END).ok_or_else(|| ParseError::NoEnd(line_of(part)))?;
        check_gap(gap)?;
        items.extend(parse_block(block).ok_or_else(|| ParseError::Damaged(line_of(part)))?);
    }
    // A file cut inside a BEGIN line would pass for a shorter chain.
    match text.lines().last().filter(|last| !last.is_empty() && BEGIN.starts_with(last) && last.len() > 3) {
        Some(last) => Err(ParseError::NoEnd(line_of(last))),
        None => Ok(items),
    }
}

/// Parses a PEM block from its label on. A block of no known kind gives no items, and a damaged one gives `None`.
fn parse_block(block: &str) -> Option<Vec<Item>> {
    let (label, body) = block.split_once(DASHES)?;
    let label = label.trim();
    let unsupported = if label == "OPENSSH PRIVATE KEY" {
        Unsupported::OpenSshKey
    } else if label == "TRUSTED CERTIFICATE" {
        Unsupported::TrustRules
    } else if label.ends_with("PARAMETERS") {
        Unsupported::Parameters
    } else if body.contains("Proc-Type:") {
        Unsupported::EncryptedKey
    } else if ["CERTIFICATE", "KEY", "PKCS", "CMS", "CRL"].iter().any(|word| label.contains(word)) {
        // The escapes are those of a string copied out of JSON.
        let body = body.replace("\\r", "").replace("\\n", "");
        return der::identify(&base64::decode(body.trim_matches('-'))?);
    } else {
        return Some(Vec::new());
    };
    Some(vec![Item::Unsupported(unsupported)])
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
