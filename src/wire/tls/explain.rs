//! Says in plain words why a connection failed, since rustls's errors print only the names of their variants.

use std::error::Error;
use std::io;

use rustls::{AlertDescription, CertificateError};

pub const UNKNOWN_AUTHORITY: &str = "its certificate is not from a trusted authority";
pub const WRONG_NAME: &str = "its certificate does not have that host in its subjectAltName";

/// Describes the innermost error of a chain, which is the one that says what happened.
pub fn cause(error: &(dyn Error + 'static)) -> String {
    if let Some(error) = error.downcast_ref() {
        return explain(error);
    }
    // The source of an `io::Error` skips the error that it wraps.
    match error.downcast_ref().and_then(io::Error::get_ref) {
        Some(wrapped) => cause(wrapped),
        None => error.source().map_or_else(|| error.to_string(), cause),
    }
}

fn explain(error: &rustls::Error) -> String {
    use AlertDescription as Alert;
    match error {
        rustls::Error::InvalidCertificate(error) => explain_certificate(error),
        rustls::Error::InvalidMessage(_) => "it does not speak TLS",
        rustls::Error::AlertReceived(Alert::CertificateRequired) => "it wants a client certificate",
        rustls::Error::AlertReceived(Alert::CertificateExpired) => "it says that our certificate has expired",
        rustls::Error::AlertReceived(
            Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRevoked
            | Alert::UnsupportedCertificate
            | Alert::DecryptError,
        ) => "it does not accept our certificate",
        rustls::Error::PeerIncompatible(_) => "it must allow TLS 1.2 or 1.3, with ECDHE and AES-GCM or ChaCha20",
        rustls::Error::AlertReceived(Alert::HandshakeFailure | Alert::ProtocolVersion) => {
            "the TLS handshake failed; it must allow TLS 1.2 or 1.3 with ECDHE, and may want a client certificate"
        }
        rustls::Error::AlertReceived(alert) => return format!("it ended TLS with alert {}", u8::from(*alert)),
        _ => "it broke the rules of TLS",
    }
    .into()
}

fn explain_certificate(error: &CertificateError) -> &'static str {
    use CertificateError::*;
    match error {
        UnknownIssuer | BadSignature => UNKNOWN_AUTHORITY,
        Expired | ExpiredContext { .. } => "its certificate has expired, and must be renewed",
        NotValidYet | NotValidYetContext { .. } => "its certificate is not valid yet, by this host's clock",
        NotValidForName | NotValidForNameContext { .. } => WRONG_NAME,
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "its certificate's extendedKeyUsage does not allow this use"
        }
        // These are webpki's own, whose type rustls does not export.
        Other(other) if other.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is an authority's, and must be made again with -addext basicConstraints=CA:FALSE"
        }
        Other(other) if other.to_string().contains("UnsupportedCertVersion") => {
            "its certificate is of version 1, and must be made again with a subjectAltName"
        }
        _ => "its certificate is malformed, or is signed in a way that is not accepted, such as with SHA-1",
    }
}
