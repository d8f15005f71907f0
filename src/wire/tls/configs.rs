//! Builds rustls's configurations for listeners and for outgoing connections.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    ClientHello, NoServerSessionStorage, ProducesTickets, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::{ClientAuthorities, File, Identity, SetupError, Tickets, key_exchange, read_ca_certificates};

/// Reads a client certificate from the settings `<table>.cert` and `<table>.key`.
pub fn identity(table: &str, cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, SetupError> {
    Ok(Arc::new(Identity::read(table, cert, key)?.pair.into()))
}

/// Reads a client certificate from two files, each given with the name of its flag.
pub fn identity_named(cert: (&str, &Path), key: (&str, &Path)) -> Result<Arc<SingleCertAndKey>, SetupError> {
    Ok(Arc::new(Identity::of(&File::read(cert.0, cert.1)?, &File::read(key.0, key.1)?)?.pair.into()))
}

/// The server's certificate (`tls.cert` and `tls.key`), shared by all of a process's listeners. Each handshake
/// takes the latest, with no lock. Replacing it keeps the keys of session tickets, so a renewal brings no storm of
/// full handshakes.
#[derive(Debug, Default)]
pub struct Certificate(ArcSwapOption<CertifiedKey>);

impl Certificate {
    pub fn replace(&self, identity: &Identity) {
        self.0.store(Some(identity.pair.clone()));
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        key_exchange::note_preference(&hello);
        self.0.load_full()
    }
}

/// The configuration for any listener but `tls.listen`. With an `authority`, a client may present a certificate
/// from that CA, or none. Any other certificate ends the handshake.
pub fn server_config(
    certificate: &Arc<Certificate>,
    authority: Option<(&str, &Path)>,
) -> Result<Arc<ServerConfig>, SetupError> {
    let provider = key_exchange::for_server();
    let verifier = match authority.map(read_ca_certificates).transpose()? {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(roots) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
            verifier.allow_unauthenticated().build()?
        }
    };
    build(certificate, verifier, Tickets::of_this_process()?.bound_to([])).map(Arc::new)
}

/// The configuration for `tls.listen`, whose sessions can be made compact and handed over.
pub fn device_config<T: Copy + PartialEq>(
    certificate: &Arc<Certificate>,
    authorities: &ClientAuthorities<T>,
    tickets: &Tickets,
) -> Result<Arc<ServerConfig>, SetupError> {
    let mut config = build(certificate, authorities.for_handshakes(), tickets.bound_to(authorities.roots()))?;
    // Even where sessions stay in rustls, an upgrade needs their keys.
    config.enable_secret_extraction = true;
    Ok(Arc::new(config))
}

fn build(
    certificate: &Arc<Certificate>,
    verifier: Arc<dyn ClientCertVerifier>,
    ticketer: Arc<dyn ProducesTickets>,
) -> Result<ServerConfig, SetupError> {
    let builder = ServerConfig::builder_with_provider(key_exchange::for_server())
        .with_safe_default_protocol_versions()?;
    let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(certificate.clone());
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = ticketer;
    config.send_tls13_tickets = 1;
    Ok(config)
}

/// The configuration for outgoing connections. It trusts the CA file `authority`, given with the name of its
/// setting, or else the system's CAs. Those are slow to read, so they are read only if TLS `is_used`.
pub fn client_config(authority: Option<(&str, &Path)>, is_used: bool) -> Result<ClientConfig, SetupError> {
    let mut roots = authority.map_or(Ok(RootCertStore::empty()), read_ca_certificates)?;
    if authority.is_none() && is_used {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder =
        ClientConfig::builder_with_provider(key_exchange::for_client()).with_safe_default_protocol_versions();
    Ok(builder?.with_root_certificates(roots).with_no_client_auth())
}
