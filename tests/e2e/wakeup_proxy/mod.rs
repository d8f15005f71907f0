//! `rouse wakeup-proxy`, and servers that call it. Every address here is on loopback.

mod calls;
mod certificates;
mod reload;
mod routes;
pub mod script;
mod stalls;

use crate::harness::{Mode, Server, eventually, rouse};

const TOKEN: &str = "hunter2";
const BEARER: &str = "Authorization: Bearer hunter2\r\n";

/// A proxy for 127.0.0.1 and ::1, with `settings` added to its table.
pub fn proxy(settings: &str) -> Server {
    let mut proxy = Server::prepare(Mode::ANY);
    restart(&mut proxy, settings);
    proxy
}

/// At the address that it last had. With `mode.tls` it listens behind TLS.
fn restart(proxy: &mut Server, settings: &str) {
    proxy.kill();
    let (key, scheme) = if proxy.mode.tls { ("tls_listen", "https") } else { ("listen", "http") };
    let ranges = if settings.contains("ranges") { "" } else { "ranges = ['127.0.0.1', '::1']" };
    proxy.configure(&format!("[wakeup_proxy]\n{key} = '{}'\n{ranges}\n{settings}", proxy.address));
    let mut command = rouse(proxy.folder.path());
    command.args(["wakeup-proxy", "--config", "rouse.toml", "--admin-listen", "127.0.0.1:0"]);
    command.args(["--set", "tls.cert=cert.pem", "--set", "tls.key=key.pem"]);
    proxy.spawn(command);
    let address = proxy.await_address(&format!("listening on {scheme}://"));
    proxy.listens_on(address);
}

/// The network 214-`mnc`, behind the proxy at `url`.
pub fn network(mnc: u8, url: &str, settings: &str) -> String {
    format!(
        "[[wakeup.networks]]\nmcc = 214\nmnc = {mnc}\nranges = ['127.0.0.1', '::1']\n\
         proxy = '{url}'\npoll = '50ms'\n{settings}\n"
    )
}

/// With no retries, a wake-up that wrongly used up its one attempt would never come.
fn server_settings(networks: &str) -> String {
    format!("[wakeup]\nidle_close = '300ms'\nretries = []\n{networks}")
}

pub fn server(networks: &str) -> Server {
    Server::start(Mode::ANY, &server_settings(networks))
}

#[track_caller]
fn await_health(server: &Server, is_up: bool) {
    eventually("the server knows of the proxy's health", || {
        server.metric("wakeup_network_up{network=\"214-07\"}") == u64::from(is_up)
    });
}

fn calls(server: &Server, outcome: &str) -> u64 {
    server.metric(&format!("wakeup_calls_total{{network=\"214-07\",outcome=\"{outcome}\"}}"))
}
