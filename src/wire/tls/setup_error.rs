//! Why TLS cannot be set up from the configured certificates and keys.

use rustls::server::VerifierBuilderError;

use super::files::FileError;

/// `cert` and `key` each hold a file's setting and its path.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{cert} holds the private key, and {key} the certificate; swap them")]
    Swapped { cert: String, key: String },
    #[error(
        "{key} is {kind}; get a certificate for RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519"
    )]
    UnsupportedKey { key: String, kind: String },
    #[error("{key} does not serve {cert}: {error}")]
    KeyMismatch { key: String, cert: String, error: LeafError },
    #[error("{setting}: {error}")]
    UnusableCa { setting: String, error: VerifierBuilderError },
    #[error(transparent)]
    Verifier(#[from] VerifierBuilderError),
    #[error(transparent)]
    Rustls(#[from] rustls::Error),
}

/// Why a certificate file has no leaf certificate for a private key.
#[derive(Debug, thiserror::Error)]
pub enum LeafError {
    #[error("it is the key of the authority {subject}; give the certificate's own")]
    CaKey { subject: String },
    #[error(
        "a certificate there has its curve spelt out or its point compressed, which clients refuse; get one for a \
         key from `openssl ecparam -genkey -name prime256v1`"
    )]
    UnusualCurveForm,
    #[error("no certificate there was made for that key; give the two that belong together")]
    NotFound,
}
