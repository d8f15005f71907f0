//! TLS settings from the files that a configuration names.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::{Config, Error};

/// The TLS configuration to connect with. A server without TLS needs none.
pub fn settings(config: &Config) -> Result<Option<Arc<ClientConfig>>, Error> {
    if !config.is_tls && config.certificate_files.is_some() {
        return Err(Error::Invalid("a client certificate needs an https:// URL".into()));
    } else if !config.is_tls || config.tls.is_some() {
        return Ok(config.tls.clone());
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &config.ca_file {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err(Error::Invalid(
            "there is no usable CA certificate; name a file that has the server's".into(),
        ));
    }
    let unusable = |error| Error::Invalid(format!("cannot use the client certificate and its key: {error}"));
    let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(unusable)?.with_root_certificates(roots);
    let settings = match &config.certificate_files {
        None => builder.with_no_client_auth(),
        Some((chain, key)) => {
            let key = PrivateKeyDer::from_pem_slice(&read(key)?)
                .map_err(|_| Error::Invalid(format!("{} has no private key in PEM", key.display())))?;
            builder.with_client_auth_cert(certificates(chain)?, key).map_err(unusable)?
        }
    };
    Ok(Some(settings.into()))
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    std::fs::read(path).map_err(Error::io(format!("read {}", path.display())))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| Error::Invalid(format!("{} has no certificate in PEM", path.display())))
}
