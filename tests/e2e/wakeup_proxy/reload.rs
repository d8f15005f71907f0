//! SIGHUP, at both ends.

use super::{TOKEN, await_health, network, proxy, restart, server, server_settings};
use crate::harness::{Mode, Sender, Server, eventually};
use crate::sleep::Radio;

#[test]
fn a_wake_up_that_is_owed_goes_through_the_networks_new_proxy() {
    let (mut old, new) = (proxy(""), proxy(&format!("token = '{TOKEN}'")));
    let (server, radio) = (server(&network(7, &old.url(), "")), Radio::on("127.0.0.1"));
    let (_, path) = radio.sleeper(&server);
    old.kill();
    await_health(&server, false);
    Sender::to(&server).send(&path, "hi");
    let networks = network(1, &new.url(), "") + &network(7, &new.url(), &format!("token = '{TOKEN}'"));
    server.reload(&server_settings(&networks));
    radio.expect_datagram();
    await_health(&server, true);

    server.reload(&server_settings(""));
    let metrics = || server.admin().request("GET", "/metrics", "", "").text();
    eventually("the networks have no health", || !metrics().contains("network_up{"));
}

#[test]
fn a_proxy_renews_its_certificate() {
    let mut proxy = Server::prepare(Mode { tls: true, ..Mode::ANY });
    restart(&mut proxy, "");
    let mut caller = proxy.http();
    assert_eq!(caller.request("GET", "/status", "", "").status, 200);
    proxy.renew();
    proxy.hang_up();
    assert!(proxy.serves_its_file_at(proxy.address));
    assert_eq!(caller.request("GET", "/status", "", "").status, 200);
}
