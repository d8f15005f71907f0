//! The RSA key that `rouse send` signs with, and whose public half `rouse device` registers.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pem::{EncodeConfig, LineEnding, Pem};

use super::state;
use crate::wire::tls::File;

pub fn default_path() -> PathBuf {
    state::folder().join("sender-key.pem")
}

/// The `pbkbase64` of the private or public key in `path`. If the file is missing or empty, a new key is written to it.
pub fn public_base64(path: &Path) -> Result<String> {
    let unusable =
        |error| anyhow!("cannot use the key {}: {error}; name another file with --key", path.display());
    let mut text = std::fs::read(path).unwrap_or_default();
    if text.is_empty() {
        // The file is locked and read again, so that devices started together agree on one key.
        let mut file = state::open_private(path).map_err(unusable)?;
        file.lock().and_then(|()| file.read_to_end(&mut text)).map_err(unusable)?;
        if text.is_empty() {
            let der = KeyPair::generate(KeySize::Rsa2048).and_then(|key| key.as_der());
            text = to_pem("PRIVATE KEY", der.map_err(|_| anyhow!("cannot make an RSA key"))?.as_ref()).into();
            file.write_all(&text).map_err(unusable)?;
        }
    }
    // A file that holds a private key must never be sent, even if it holds the public key too.
    let has = |label| String::from_utf8_lossy(&text).contains(label);
    if has("PRIVATE KEY-----") || !has("PUBLIC KEY-----") {
        let der = private_key(&text, path)?
            .public_key()
            .as_der()
            .map_err(|_| anyhow!("cannot encode the public key"))?;
        text = to_pem("PUBLIC KEY", der.as_ref()).into();
    }
    Ok(STANDARD.encode(text))
}

/// The signature of `message` in hex.
pub fn sign(path: &Path, message: &str) -> Result<String> {
    let text = std::fs::read(path).map_err(|error| {
        anyhow!(
            "cannot read the key {}: {error}; `rouse device` makes one, or give yours with --key",
            path.display()
        )
    })?;
    let key = private_key(&text, path)?;
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &aws_lc_rs::rand::SystemRandom::new(), message.as_bytes(), &mut signature)
        .map_err(|_| anyhow!("cannot sign with that key"))?;
    Ok(hex::encode(signature))
}

fn private_key(text: &[u8], path: &Path) -> Result<KeyPair> {
    let file = File::of("--key", &path.to_string_lossy(), text)?;
    let keys = file.keys().map_err(|cause| anyhow!("not an RSA private key: {cause}"))?;
    let der = keys[0].secret_der();
    KeyPair::from_pkcs8(der).or_else(|_| KeyPair::from_der(der)).map_err(|_| {
        anyhow!("{file} is not an RSA private key of 2048 bits or more; make one with `openssl genrsa 2048`")
    })
}

fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(&Pem::new(label, der), EncodeConfig::new().set_line_ending(LineEnding::LF))
}
