//! A fleet's certificate authority, and its devices' certificates.

use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    IsCa, KeyPair, date_time_ymd,
};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, SupportedProtocolVersion};

use super::client::Route;
use crate::harness::{Mode, Server, tls_client};

pub const TLS: Mode = Mode { tls: true, ..Mode::ANY };

/// The line that has `terminals` trust the authority that [`start_trusting`] is given.
pub const CLIENT_CA: &str = "client_ca = 'terminals-ca.pem'";

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// What a device sends behind its own certificate.
    intermediates: Vec<CertificateDer<'static>>,
}

pub struct Certificate {
    chain: Vec<CertificateDer<'static>>,
    pub key: KeyPair,
}

impl Authority {
    /// All have the same name, so only their keys tell them apart.
    pub fn new() -> Self {
        let issuer = CertifiedIssuer::self_signed(authority("root"), KeyPair::generate().unwrap()).unwrap();
        Self { issuer, intermediates: Vec::new() }
    }

    pub fn intermediate(&self) -> Self {
        let key = KeyPair::generate().unwrap();
        let params = authority(&format!("intermediate {}", self.intermediates.len()));
        let issuer = CertifiedIssuer::signed_by(params, key, &self.issuer).unwrap();
        Self { intermediates: [vec![issuer.der().clone()], self.intermediates.clone()].concat(), issuer }
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    pub fn install(&self, server: &Server, fleet: &str) {
        std::fs::write(server.path(&format!("{fleet}-ca.pem")), self.pem()).unwrap();
    }

    pub fn issue(&self, name: &str) -> Certificate {
        self.issue_with(name, |_| ())
    }

    pub fn issue_with(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Certificate {
        let (mut params, key) = (subject(name), KeyPair::generate().unwrap());
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        change(&mut params);
        let leaf = params.signed_by(&key, &self.issuer).unwrap().der().clone();
        Certificate { chain: [vec![leaf], self.intermediates.clone()].concat(), key }
    }

    pub fn issue_expired(&self, name: &str) -> Certificate {
        self.issue_with(name, |params| params.not_after = date_time_ymd(2020, 1, 1))
    }
}

impl Certificate {
    /// It does not check that the key is the certificate's.
    pub fn client(&self, versions: &[&'static SupportedProtocolVersion]) -> Arc<ClientConfig> {
        let key = any_supported_type(&PrivateKeyDer::Pkcs8(self.key.serialize_der().into())).unwrap();
        let resolver = SingleCertAndKey::from(CertifiedKey::new(self.chain.clone(), key));
        Arc::new(tls_client(versions).with_client_cert_resolver(Arc::new(resolver)))
    }

    /// As `device.pem` and `device.key`.
    pub fn save(&self, server: &Server) {
        let chain = self.chain.iter().map(|der| pem::encode(&pem::Pem::new("CERTIFICATE", der.to_vec())));
        std::fs::write(server.path("device.pem"), String::from_iter(chain)).unwrap();
        std::fs::write(server.path("device.key"), self.key.serialize_pem()).unwrap();
    }

    /// Its later connections resume the TLS sessions of earlier ones.
    pub fn route(&self) -> Route {
        Route::bare().with_tls(self.client(rustls::DEFAULT_VERSIONS))
    }
}

fn subject(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "Example");
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn authority(name: &str) -> CertificateParams {
    let mut params = subject(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

pub fn start_trusting(mode: Mode, settings: &str) -> (Server, Authority) {
    let (mut server, authority) = (Server::prepare(Mode { tls: true, ..mode }), Authority::new());
    authority.install(&server, "terminals");
    server.configure(settings);
    server.restart();
    (server, authority)
}
