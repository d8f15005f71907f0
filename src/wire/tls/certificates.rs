//! Makes rustls's settings for listeners and for clients.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    ClientHello, NoServerSessionStorage, ProducesTickets, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::{ClientAuthorities, File, Identity, Tickets, key_exchange};

/// A client certificate, from the settings `<table>.cert` and `<table>.key`.
pub fn identity(table: &str, cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, String> {
    Ok(Arc::new(Identity::read(table, cert, key)?.pair.into()))
}

/// The same from two files, each given with the name of its flag.
pub fn identity_named(cert: (&str, &Path), key: (&str, &Path)) -> Result<Arc<SingleCertAndKey>, String> {
    Ok(Arc::new(Identity::of(&File::read(cert.0, cert.1)?, &File::read(key.0, key.1)?)?.pair.into()))
}

/// A file of CA certificates, given with the name of its setting.
pub fn read_authority((setting, path): (&str, &Path)) -> Result<RootCertStore, String> {
    let (file, mut roots) = (File::read(setting, path)?, RootCertStore::empty());
    if roots.add_parsable_certificates(file.certificates()?).0 == 0 {
        return Err(format!("{file} has only malformed certificates; get the authority's own again"));
    }
    Ok(roots)
}

/// `tls.cert` and `tls.key`, for all of a process's listeners. Each handshake takes the latest, with no lock.
/// The keys of session tickets are not replaced with it, so a renewal brings no storm of full handshakes.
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

/// With an `authority`, a client may show a certificate from it, or none. Any other ends the handshake.
pub fn server_config(
    certificate: &Arc<Certificate>,
    authority: Option<(&str, &Path)>,
) -> Result<Arc<ServerConfig>, String> {
    let provider = key_exchange::for_server();
    let verifier = match authority.map(read_authority).transpose()? {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(roots) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
            verifier.allow_unauthenticated().build().map_err(|error| error.to_string())?
        }
    };
    build(certificate, verifier, Tickets::of_this_process()?.bound_to([])).map(Arc::new)
}

/// For `tls.listen`. Its sessions may be made compact if it `is_compact`.
pub fn device_config<T: Copy + PartialEq>(
    certificate: &Arc<Certificate>,
    authorities: &ClientAuthorities<T>,
    tickets: &Tickets,
) -> Result<Arc<ServerConfig>, String> {
    let mut config = build(certificate, authorities.for_handshakes(), tickets.bound_to(authorities.roots()))?;
    // Even where sessions stay in rustls, an upgrade needs their keys.
    config.enable_secret_extraction = true;
    Ok(Arc::new(config))
}

fn build(
    certificate: &Arc<Certificate>,
    verifier: Arc<dyn ClientCertVerifier>,
    ticketer: Arc<dyn ProducesTickets>,
) -> Result<ServerConfig, String> {
    let builder =
        ServerConfig::builder_with_provider(key_exchange::for_server()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(certificate.clone());
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = ticketer;
    config.send_tls13_tickets = 1;
    Ok(config)
}

/// Trusts the authority in a file, given with the name of its setting, or else the system's. Those are
/// slow to read, so they are read only if TLS `is_used`.
pub fn client_config(authority: Option<(&str, &Path)>, is_used: bool) -> Result<ClientConfig, String> {
    let mut roots = authority.map_or(Ok(RootCertStore::empty()), read_authority)?;
    if authority.is_none() && is_used {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder =
        ClientConfig::builder_with_provider(key_exchange::for_client()).with_safe_default_protocol_versions();
    Ok(builder.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth())
}
