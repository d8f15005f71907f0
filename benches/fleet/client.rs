//! Connections to the server, and a sender's keys.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::Engine;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::{Domain, Socket, Type};

/// No step waits longer, so a run ends by itself whatever the server does.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Few enough that the kernel finds a free port at once.
const PORTS_PER_ADDRESS: usize = 2000;

pub trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub struct Client {
    server: SocketAddr,
    tls: Option<Arc<ClientConfig>>,
}

impl Client {
    pub fn new(server: SocketAddr, certificate: &Path, tls: bool) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(certificate).unwrap()).unwrap();
        let config =
            ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let mut config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.resumption = rustls::client::Resumption::disabled();
        Self { server, tls: tls.then(|| config.into()) }
    }

    /// Opens the run's `number`th connection, from an address in 127.1.0.0/16.
    pub fn connect(&self, number: usize) -> Box<dyn Stream> {
        let [high, low] = ((number / PORTS_PER_ADDRESS + 1) as u16).to_be_bytes();
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 1, high, low], 0)).into()).unwrap();
        socket.set_tcp_nodelay(true).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        // Closing with a reset leaves no port in TIME_WAIT for the next run.
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        socket.connect_timeout(&self.server.into(), TIMEOUT).unwrap();
        let Some(config) = self.tls.clone() else { return Box::new(TcpStream::from(socket)) };
        let session = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        Box::new(StreamOwned::new(session, TcpStream::from(socket)))
    }
}

/// Sends an HTTP request, and returns the body of its response.
pub fn exchange(stream: &mut Box<dyn Stream>, request: &str) -> String {
    stream.write_all(request.as_bytes()).unwrap();
    let mut reader = BufReader::new(stream);
    let head: Vec<_> =
        reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok()).unwrap();
    std::io::read_to_string(reader.take(length)).unwrap()
}

pub struct Keys(KeyPair);

impl Keys {
    pub fn generate() -> Self {
        Self(KeyPair::generate(KeySize::Rsa2048).unwrap())
    }

    pub fn pbkbase64(&self) -> String {
        base64::engine::general_purpose::STANDARD.encode(self.0.public_key())
    }

    /// The request that posts a 256-byte notification.
    pub fn notification(&self, path: &str) -> String {
        let (message, mut signature) = ("x".repeat(256), vec![0; self.0.public_modulus_len()]);
        self.0
            .sign(
                &RSA_PKCS1_SHA256,
                &aws_lc_rs::rand::SystemRandom::new(),
                message.as_bytes(),
                &mut signature,
            )
            .unwrap();
        let body = serde_json::json!({"messageType": "notification", "message": message, "signature": hex::encode(signature)});
        format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.to_string().len()
        )
    }
}
