//! What a fixture's clients remember, and the settings and sockets that go with it.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;
use std::time::UNIX_EPOCH;

use rustix::net::{RecvFlags, recv};
use serde::{Deserialize, Serialize};

use crate::harness::{Mode, PATIENCE, Server, eventually, rouse};
use crate::{gcm, monitor};

/// The start of every push URL. Tests use only a URL's path, so nothing dials it.
pub const PUBLIC_URL: &str = "http://push.invalid";
pub const FLEET_KEY: &str = "a-key-of-the-terminals";

/// So many large messages make the embedded store write its tables.
pub const BACKLOG: usize = 100;

/// A fixture's `notes.json`. A part that a later release adds must be optional.
#[derive(Deserialize, Serialize)]
pub struct Notes {
    /// In seconds since 1970.
    pub made_at: i64,
    /// Whether its server was killed, and not stopped.
    pub was_killed: bool,
    /// The address of the [`Sockets`].
    pub ip: Ipv4Addr,
    pub monitor: u32,
    pub notify: Notify,
    pub web_push: WebPush,
    pub gcm: Gcm,
    pub sleeper: Sleeper,
    pub device_commands: Vec<DeviceCommand>,
    pub fleet: Option<Fleet>,
    /// The token of a device with [`BACKLOG`] large messages.
    pub backlog_token: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub struct Notify {
    /// Two devices that share one URL. The first also has a URL of its own.
    pub tokens: [String; 2],
    pub own_path: String,
    pub shared_path: String,
    /// A signed notification, since the sender's private key is not kept.
    pub signed_body: String,
}

#[derive(Deserialize, Serialize)]
pub struct WebPush {
    pub uaid: String,
    pub open_path: String,
    pub bound_path: String,
    /// The `Authorization` header that `bound_path` needs.
    pub vapid_header: String,
    /// The `Location` of a waiting message.
    pub message_path: String,
}

#[derive(Deserialize, Serialize)]
pub struct Gcm {
    pub credentials: String,
    pub registration_id: String,
}

#[derive(Deserialize, Serialize)]
pub struct Sleeper {
    pub credentials: String,
    pub web_push_path: String,
}

/// A run of `rouse device` that has left a state file.
#[derive(Deserialize, Serialize)]
pub struct DeviceCommand {
    pub flags: Vec<String>,
    pub public_key: String,
    pub state: String,
}

#[derive(Deserialize, Serialize)]
pub struct Fleet {
    /// A browser that enrolled by the fleet's key.
    pub keyed_uaid: String,
    /// Channels' credentials: the holder of the name `T-1`, its earlier holder, and a banned device.
    pub named: String,
    pub superseded: String,
    pub banned: String,
    pub banned_id: String,
    pub spent_code: String,
    pub unused_code: String,
    /// The ids of two messages to a topic: one that waits, and one that was recalled.
    pub traced: String,
    pub recalled: String,
}

pub fn seconds_now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

/// Too large a payload to be stored in its message's record.
pub fn large(letter: &str) -> String {
    letter.repeat(4000)
}

/// UDP push's events wait for `event_delay`.
pub fn settings(store: &str, sockets: &Sockets, has_fleet: bool, event_delay: &str) -> String {
    let peer = sockets.peer.local_addr().unwrap();
    let fleet = format!("[[fleets]]\nname = 'terminals'\nkeys = ['{FLEET_KEY}']\n");
    [
        format!("{store}\npublic_url = '{PUBLIC_URL}'\n").as_str(),
        &monitor::settings(Mode::ANY, ""),
        &gcm::settings(""),
        &format!(
            "[wakeup]\nidle_close = '300ms'\n[[wakeup.networks]]\nnetid = 'lab'\nranges = ['{}']\n",
            peer.ip()
        ),
        &format!("[udp_push]\nlisten = '127.0.0.1:0'\npeers = ['{peer}']\ndelay = '{event_delay}'\n"),
        if has_fleet { fleet.as_str() } else { "" },
    ]
    .concat()
}

/// `rouse device`, with `public_key` as its sender's key, until it has printed one message.
pub fn device_command(server: &Server, flags: &[String], public_key: &str) -> Command {
    fs::write(server.path("sender.pem"), public_key).unwrap();
    let mut command = rouse(server.folder.path());
    command.args(["device", &server.url(), "--state", "state.json", "--count", "1"]).args(flags);
    command
}

/// The sockets whose addresses a fixture has stored. Each fixture has a loopback address of its own for them.
pub struct Sockets {
    pub handset: UdpSocket,
    /// UDP push: a client, a client that the peer has registered, a listed peer, and a host that has announced itself.
    pub client: UdpSocket,
    pub peer_s_client: UdpSocket,
    pub peer: UdpSocket,
    pub host: UdpSocket,
}

impl Sockets {
    pub fn bind(ip: Ipv4Addr) -> Self {
        let [handset, client, peer_s_client, peer, host] = [9401, 9402, 9403, 9404, 9405].map(|port| {
            // Another run of the tests may be using the same fixture.
            let mut socket = None;
            eventually("the fixture's address is free", || {
                socket = UdpSocket::bind(SocketAddr::from((ip, port))).ok();
                socket.is_some()
            });
            let socket = socket.unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket
        });
        Self { handset, client, peer_s_client, peer, host }
    }
}

/// The next datagram, with `|` for UDP push's separator.
#[track_caller]
pub fn receive(socket: &UdpSocket) -> String {
    let mut datagram = [0; 200];
    // A read with a timeout is not restarted after a signal, such as the one for another test's child.
    let (size, _) =
        rustix::io::retry_on_intr(|| recv(socket, &mut datagram[..], RecvFlags::empty())).unwrap();
    str::from_utf8(&datagram[..size]).unwrap().replace('\x01', "|")
}

/// Raises a UDP push event for both clients.
pub fn raise_event(server: &Server) {
    let event = r#"{"folder":31,"module":1,"context":5678,"users":[7,8]}"#;
    assert_eq!(server.admin().request("POST", "/api/udp-push/events", "", event).status, 202);
}
