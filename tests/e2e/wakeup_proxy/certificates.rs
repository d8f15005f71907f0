//! A proxy behind TLS, and servers that prove themselves with client certificates.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use super::{BEARER, TOKEN, await_health, network, restart, server};
use crate::harness::{Mode, Sender, Server};
use crate::sleep::Radio;

/// Writes a new authority as `<name>-ca.pem`, and returns a network's settings for a certificate from it.
fn enrol(proxy: &Server, name: &str) -> String {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let cert = CertificateParams::new([name.into()]).unwrap().signed_by(&key, &authority).unwrap();
    let files = [("ca", authority.pem()), ("cert", cert.pem()), ("key", key.serialize_pem())];
    let [_, cert, key] = files.map(|(part, text)| {
        let path = proxy.path(&format!("{name}-{part}.pem"));
        fs::write(&path, text).unwrap();
        format!("{part} = {path:?}\n")
    });
    cert + &key
}

#[test]
fn a_certificate_from_the_carriers_authority_or_the_token_lets_a_server_in() {
    let mut proxy = Server::prepare(Mode { tls: true, ..Mode::ANY });
    let (ours, foreign) = (enrol(&proxy, "ours"), enrol(&proxy, "foreign"));
    let (trust, token) = (format!("ca = {:?}\n", proxy.path("cert.pem")), format!("token = '{TOKEN}'\n"));
    restart(&mut proxy, &format!("client_ca = 'ours-ca.pem'\n{token}"));
    let distrust = format!("ca = {:?}\n", proxy.path("foreign-ca.pem"));
    let ways = [(&trust, &*ours), (&trust, &token), (&trust, &foreign), (&trust, ""), (&distrust, &ours)];
    let networks =
        (1..).zip(ways).map(|(mnc, (ca, proof))| network(mnc, &proxy.url(), &format!("{ca}{proof}")));
    let (server, radio) = (server(&networks.collect::<String>()), Radio::on("127.0.0.1"));
    for mnc in ["01", "02"] {
        Sender::to(&server).send(&radio.sleeper_in(mnc, &server).1, "hi");
        radio.expect_datagram();
    }
    for mnc in ["03", "04", "05"] {
        server.await_log(&format!("214-{mnc} is down"));
        assert_eq!(server.metric(&format!("wakeup_network_up{{network=\"214-{mnc}\"}}")), 0);
    }

    // With no token set, none is good, not even an empty one.
    restart(&mut proxy, "client_ca = 'ours-ca.pem'");
    for header in ["", BEARER, "Authorization: Bearer \r\n"] {
        let statuses =
            ["/status", "/netinfo/v1"].map(|path| proxy.http().request("GET", path, header, "").status);
        assert_eq!(statuses, [200, 401]);
    }
}

#[test]
fn a_withdrawn_certificate_stops_working_on_a_busy_connection() {
    let mut proxy = Server::prepare(Mode { tls: true, ..Mode::ANY });
    let proof = format!("ca = {:?}\n{}", proxy.path("cert.pem"), enrol(&proxy, "ours"));
    restart(&mut proxy, "client_ca = 'ours-ca.pem'\n[limits]\nkeep_alive = '1s'");
    let server = server(&network(7, &proxy.url(), &proof));
    await_health(&server, true);
    enrol(&proxy, "ours");
    proxy.hang_up();
    await_health(&server, false);
}
