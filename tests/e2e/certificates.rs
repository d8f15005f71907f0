//! Certificates and keys as people have them. What only OpenSSL makes is in `tests/interop/test_certificates.py`.

use std::fs;
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore};

use crate::commands::failure;
use crate::harness::{Mode, PATIENCE, Server, rouse};

const TLS: Mode = Mode { tls: true, ..Mode::ANY };
const FILES: &str = "tls = { listen = '127.0.0.1:0', cert = 'cert.pem', key = 'key.pem' }";

type Authority = CertifiedIssuer<'static, KeyPair>;

/// A root, two intermediates and a leaf, so that a chain can be wrong in its middle.
struct Chain {
    authorities: [Authority; 3],
    leaf: rcgen::Certificate,
    key: KeyPair,
}

impl Chain {
    fn new() -> Self {
        let named = |name: &str| {
            let mut params = CertificateParams::default();
            params.distinguished_name.push(DnType::CommonName, name);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params
        };
        let new_key = || KeyPair::generate().unwrap();
        let root = Authority::self_signed(named("root"), new_key()).unwrap();
        let upper = Authority::signed_by(named("upper"), new_key(), &root).unwrap();
        let lower = Authority::signed_by(named("lower"), new_key(), &upper).unwrap();
        let key = new_key();
        let leaf = valid(2020, 2090).signed_by(&key, &lower).unwrap();
        Self { authorities: [root, upper, lower], leaf, key }
    }

    /// In the order to serve them.
    fn pems(&self) -> [String; 3] {
        [self.leaf.pem(), self.authorities[2].pem(), self.authorities[1].pem()]
    }

    fn ders(&self) -> Vec<Vec<u8>> {
        vec![self.leaf.der().to_vec(), self.authorities[2].der().to_vec(), self.authorities[1].der().to_vec()]
    }

    /// Another leaf for the same key.
    fn dated(&self, from: i32, to: i32) -> String {
        valid(from, to).signed_by(&self.key, &self.authorities[2]).unwrap().pem()
    }

    fn start(&self) -> Server {
        let mut server = Server::prepare(TLS);
        install(&server, self.pems().concat(), self.key.serialize_pem());
        server.configure("");
        server.restart();
        server
    }

    /// As a client that trusts only the root.
    fn handshake(&self, server: &Server, groups: &[&'static dyn SupportedKxGroup]) -> ClientConnection {
        let mut roots = RootCertStore::empty();
        roots.add(self.authorities[0].der().clone()).unwrap();
        let provider = CryptoProvider { kx_groups: groups.into(), ..default_provider() };
        let config =
            ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
        let config = config.unwrap().with_root_certificates(roots).with_no_client_auth();
        let mut session = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
        let mut socket = TcpStream::connect(server.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        session.complete_io(&mut socket).unwrap();
        session
    }
}

fn valid(from: i32, to: i32) -> CertificateParams {
    let mut params =
        CertificateParams::new(["localhost", "127.0.0.1", "*.example.com"].map(String::from)).unwrap();
    (params.not_before, params.not_after) = (date_time_ymd(from, 1, 1), date_time_ymd(to, 1, 1));
    params
}

fn install(server: &Server, cert: impl AsRef<[u8]>, key: impl AsRef<[u8]>) {
    fs::write(server.path("cert.pem"), cert).unwrap();
    fs::write(server.path("key.pem"), key).unwrap();
}

fn check(server: &Server) -> Command {
    let mut command = rouse(server.folder.path());
    command.args(["config", "--check", "rouse.toml"]);
    command
}

type Save = fn(&str) -> Vec<u8>;

/// Ways to save a file that leave its meaning plain.
const SAVED: [(&str, Save); 11] = [
    ("with no newline between blocks", |text| text.replace("-\n-", "--").trim().into()),
    ("with a byte-order mark on each block", |text| text.replace("-----BEGIN", "\u{feff}-----BEGIN").into()),
    ("with CRLF", |text| text.replace('\n', "\r\n").into()),
    ("with CR", |text| text.replace('\n', "\r").into()),
    ("as UTF-16LE", |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ("as UTF-16BE", |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
    ("indented", |text| text.replace('\n', " \n\u{a0}   ").into()),
    ("on one line", |text| text.replace('\n', " ").into()),
    ("as a JSON string", |text| format!("{text:?}").into()),
    ("as a Kubernetes secret", |text| STANDARD.encode(text).into()),
    ("among remarks", |text| text.replace("-----BEGIN", "Bag Attributes\n# -----BEGIN\n-----BEGIN").into()),
];

#[test]
fn the_whole_chain_is_served_in_order_however_it_was_saved() {
    let (chain, other) = (Chain::new(), Chain::new());
    let ([leaf, lower, upper], key) = (chain.pems(), chain.key.serialize_pem());
    let join = |parts: &[&String]| String::from_iter(parts.iter().copied().cloned()).into_bytes();
    let mut forms = Vec::from(SAVED.map(|(name, save)| (name, save(&chain.pems().concat()), save(&key))));
    let combined = join(&[&key, &lower, &leaf, &upper]);
    forms.extend([
        ("reversed", join(&[&upper, &lower, &leaf]), join(&[&key])),
        ("shuffled", join(&[&leaf, &upper, &lower]), join(&[&key])),
        ("repeated", join(&[&leaf, &leaf, &lower, &upper, &lower]), join(&[&key])),
        ("behind an expired leaf", join(&[&chain.dated(2010, 2011), &leaf, &lower, &upper]), join(&[&key])),
        ("behind an older key", join(&[&leaf, &lower, &upper]), join(&[&other.key.serialize_pem(), &key])),
        ("in one file", combined.clone(), combined),
        ("as DER", chain.ders().concat(), chain.key.serialize_der()),
    ]);
    let server = chain.start();
    for (name, cert, key) in forms {
        install(&server, cert, key);
        let said = server.hang_up();
        assert!(said.lines().count() == 1 && !said.contains("not reloaded"), "{name}: {said}");
        let session = chain.handshake(&server, &[kx_group::X25519]);
        let served = Vec::from_iter(session.peer_certificates().unwrap().iter().map(|der| der.to_vec()));
        assert!(served == chain.ders(), "{name}");
    }
}

#[test]
fn an_authority_is_read_in_the_same_forms() {
    let chain = Chain::new();
    let server = chain.start();
    // A token of no device, so that a 404 shows that TLS worked.
    let url = format!("{}/notify/{}", server.url(), "0".repeat(64));
    let key = aws_lc_rs::rsa::KeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap();
    let der = aws_lc_rs::encoding::AsDer::as_der(&key).unwrap();
    fs::write(server.path("sender.der"), der.as_ref()).unwrap();
    let send = |url: &str, authority: &[u8]| {
        fs::write(server.path("ca.pem"), authority).unwrap();
        failure(rouse(server.folder.path()).args([
            "send",
            url,
            "hi",
            "--key",
            "sender.der",
            "--ca",
            "ca.pem",
        ]))
    };
    let (stranger, root) = (Chain::new().leaf.pem(), chain.authorities[0].pem());
    for (name, save) in SAVED {
        let said = send(&url, &save(&format!("{stranger}{root}")));
        assert!(said.contains("No valid AppToken"), "{name}: {said}");
    }

    let commented = format!("{stranger}# {}", root.replace('\n', "\n# "));
    assert!(
        send(&url, commented.as_bytes()).ends_with("a trusted authority; name its authority with --ca\n")
    );
    let plain = url.replace(
        &server.address.to_string(),
        &server.logged_address("listening on http://").unwrap().to_string(),
    );
    assert!(send(&plain, root.as_bytes()).contains("does not speak TLS"));
    install(&server, chain.dated(2010, 2011) + &chain.pems()[1..].concat(), chain.key.serialize_pem());
    server.hang_up();
    assert!(send(&url, root.as_bytes()).contains("its certificate has expired"));
}

#[test]
fn a_file_that_cannot_be_used_is_named_for_what_it_is() {
    let (chain, server) = (Chain::new(), Server::prepare(Mode::ANY));
    let (whole, key) = (chain.pems().concat(), chain.key.serialize_pem());
    let without_a_line = |text: &str| text.replace(&format!("{}\n", text.lines().nth(2).unwrap()), "");
    let request = valid(2020, 2090).serialize_request(&chain.key).unwrap().pem().unwrap();
    let leaf_size = chain.leaf.pem().len();
    let cases: [(&[u8], &[u8], &str); 16] = [
        (key.as_ref(), whole.as_ref(), "swap them"),
        (whole.as_ref(), whole.as_ref(), "tls.key key.pem holds no private key"),
        (b"", key.as_ref(), "tls.cert cert.pem is empty"),
        (b"<html>404</html>", key.as_ref(), "neither PEM nor DER"),
        (&whole.as_bytes()[..whole.len() - 100], key.as_ref(), "tls.cert cert.pem is cut short"),
        (&whole.as_bytes()[..leaf_size + 8], key.as_ref(), "tls.cert cert.pem is cut short"),
        (whole.as_ref(), &key.as_bytes()[..100], "tls.key key.pem is cut short"),
        (&chain.leaf.der()[..200], key.as_ref(), "DER that is cut short"),
        (&whole.as_bytes()[3..], key.as_ref(), "no BEGIN line"),
        (&without_a_line(&whole).into_bytes(), key.as_ref(), "damaged: the block at line 1"),
        (whole.as_ref(), &without_a_line(&key).into_bytes(), "tls.key key.pem is damaged"),
        (
            &(chain.leaf.pem() + &chain.pems()[1].replace("-----", "—–")).into_bytes(),
            key.as_ref(),
            "five plain dashes",
        ),
        (request.as_ref(), key.as_ref(), "a certificate signing request"),
        (whole.as_ref(), &chain.key.public_key_pem().into_bytes(), "a public key"),
        (
            whole.as_ref(),
            &Chain::new().key.serialize_pem().into_bytes(),
            "no certificate there was made for that key",
        ),
        (
            whole.as_ref(),
            &chain.authorities[2].key().serialize_pem().into_bytes(),
            "the key of the authority CN=lower",
        ),
    ];
    server.configure(FILES);
    let secret = key.lines().nth(1).unwrap();
    for (cert, key, cause) in cases {
        install(&server, cert, key);
        let error = failure(&mut check(&server));
        assert!(error.contains(cause) && !error.contains(secret) && !error.contains('['), "{cause}: {error}");
        assert_eq!(failure(&mut server.command()), error);
    }
    for text in [key.clone(), STANDARD.encode(&key)] {
        let error = failure(check(&server).env("ROUSE_TLS__KEY", text));
        assert_eq!(error, "rouse: tls.key is the path of a file, and not its text; save that in a file\n");
    }
}

#[test]
fn a_certificate_that_clients_will_refuse_brings_a_warning_each_time_it_is_read() {
    let (chain, mut server) = (Chain::new(), Server::prepare(Mode::ANY));
    let expiry =
        |server: &Server| server.metric("certificate_expiry_timestamp_seconds{setting=\"tls.cert\"}");
    for (years, url, warning) in [
        (
            (2010, 2011),
            "https://push.example.com",
            "tls.cert cert.pem expired at 2011-01-01T00:00:00Z; renew it",
        ),
        ((2090, 2091), "https://127.0.0.1:8443/push", "is not valid until 2090-01-01"),
        ((2020, 2090), "https://[::1]", "does not cover [::1]"),
        (
            (2020, 2090),
            "https://example.com",
            "does not cover example.com, the host of public_url: it is for localhost, 127.0.0.1, *.example.com;",
        ),
    ] {
        install(&server, chain.dated(years.0, years.1), chain.key.serialize_pem());
        server.configure(&format!("public_url = '{url}'\n{FILES}"));
        let checked = check(&server).output().unwrap();
        assert!(checked.status.success());
        server.restart();
        for said in [String::from_utf8(checked.stderr).unwrap(), server.log(), server.hang_up()] {
            assert!(said.contains(warning) && said.matches("tls.cert").count() == 1, "{said}");
        }
        assert_eq!(expiry(&server) as i64, date_time_ymd(years.1, 1, 1).unix_timestamp());
    }
    install(&server, chain.dated(2020, 2080), chain.key.serialize_pem());
    server.hang_up();
    assert_eq!(expiry(&server) as i64, date_time_ymd(2080, 1, 1).unix_timestamp());
}

#[test]
fn a_certificate_that_nothing_serves_brings_a_warning() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure("");
    let mut command = server.command();
    command.args(["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    server.launch(command);
    assert!(server.log().contains("there is no TLS; set tls.listen"), "{}", server.log());
}

#[test]
fn one_hello_is_enough_whichever_group_a_client_prefers() {
    use kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
    let chain = Chain::new();
    let server = chain.start();
    for groups in [
        &[X25519, SECP256R1, SECP384R1][..],
        &[SECP384R1],
        &[SECP256R1, SECP384R1, X25519],
        &[SECP384R1, X25519],
        &[X25519MLKEM768, X25519, SECP384R1],
    ] {
        let session = chain.handshake(&server, groups);
        assert_eq!(
            (session.negotiated_key_exchange_group().unwrap().name(), session.handshake_kind()),
            (groups[0].name(), Some(HandshakeKind::Full))
        );
    }
}
