//! A client's connection: rustls, httparse and tungstenite over a line in memory.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig};

use super::world::Scene;
use super::{every, one_in};
use crate::io::simulated::ClientEnd;

pub struct Configs {
    pub server: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
}

/// TLS does not follow the seed, but only the sizes of its records matter, and with Ed25519 those are fixed.
pub static TLS: LazyLock<Configs> = LazyLock::new(|| {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let mut terms = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    terms.serial_number = Some(1.into());
    let certificate = terms.self_signed(&key).unwrap().der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let client = ClientConfig::builder_with_provider(default_provider().into());
    let mut client = client
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    client.resumption = rustls::client::Resumption::disabled();
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let server = ServerConfig::builder_with_provider(default_provider().into());
    let server = server
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate], key);
    let mut server = server.unwrap();
    // So that its devices' sessions are made compact.
    server.enable_secret_extraction = true;
    Configs { server: server.into(), client: client.into() }
});

pub struct Client {
    pub end: ClientEnd,
    tls: Option<ClientConnection>,
    input: Vec<u8>,
    pub is_closed: bool,
    pub heard_at: Duration,
    /// It reads nothing until then.
    busy_until: Duration,
}

impl Client {
    pub fn connect(scene: &Scene) -> Self {
        let secure = || ClientConnection::new(TLS.client.clone(), "localhost".try_into().unwrap()).unwrap();
        let mut tls = one_in(4).then(secure);
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        let end = scene.choose_node().kernel.connect(tls.is_some().into());
        Self { end, tls, input: Vec::new(), is_closed: false, heard_at: scene.now, busy_until: scene.now }
    }

    /// Suffers the network's faults, and reads. Says whether there is anything new.
    pub fn step(&mut self, scene: &Scene) -> bool {
        if scene.is_stormy && every(8.0) {
            match fastrand::u8(..4) {
                0 => self.end.cut(),
                1 => self.end.reset(),
                _ => self.busy_until = scene.now + Duration::from_millis(fastrand::u64(..4000)),
            }
        }
        if self.busy_until > scene.now {
            return false;
        }
        let (size, outcome) = (self.input.len(), self.receive());
        self.is_closed |= !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if self.input.len() > size {
            self.heard_at = scene.now;
        }
        self.input.len() > size || self.is_closed
    }

    /// Reads until the end, or an error.
    fn receive(&mut self) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.end.read_to_end(&mut self.input) };
        loop {
            while tls.wants_write() {
                tls.write_tls(&mut self.end)?;
            }
            let size = tls.read_tls(&mut self.end)?;
            tls.process_new_packets().expect("the server broke TLS");
            if tls.reader().read_to_end(&mut self.input).is_ok() || size == 0 {
                return Ok(0);
            }
        }
    }

    pub fn request(&mut self, method: &str, path: &str, headers: &str, body: &str) {
        let size = body.len();
        let text = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {size}\r\n\r\n{body}"
        );
        self.write_all(text.as_bytes()).unwrap();
    }

    /// The next response's status and body, if it is all there.
    pub fn response(&mut self) -> Option<(u16, String)> {
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut head = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(start) = head.parse(&self.input).expect("the server broke HTTP")
        else {
            return None;
        };
        let size = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
        let size: usize = size.map_or(0, |header| str::from_utf8(header.value).unwrap().parse().unwrap());
        let response =
            (head.code?, String::from_utf8(self.input.get(start..start + size)?.to_vec()).unwrap());
        self.input.drain(..start + size);
        Some(response)
    }
}

impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.input.as_slice().read(buffer)?;
        self.input.drain(..size);
        if size == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(size) }
    }
}

impl Write for Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => tls.writer().write(bytes),
            None => self.end.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
