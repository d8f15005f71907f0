//! The operator's server: how the run reaches it, and the checks that need no device.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Value, json};

use super::options::Rehearse;
use super::secrets::{ADMIN_TOKEN, API_KEY, FLEET_KEY};
use crate::api::{self, Api};
use crate::control::Endpoint;
use crate::wake_network::{LOOPBACK_RANGE, NetworkId, WakeNetwork};
use crate::{enrolment, server};

pub enum Enrolment {
    Key(String),
    Codes { fleet: String, admin: Api },
}

pub struct Target {
    /// The public port, with the GCM sender's key.
    pub sender: Api,
    pub admin: Option<Api>,
    pub enrolment: Enrolment,
    pub wake_network: WakeNetwork,
    /// Whether secrets leave this host without TLS.
    pub exposes_secrets: bool,
}

impl Target {
    /// Reads the secrets, and checks those that can be checked without storing anything on the server.
    pub fn check(options: &Rehearse, topic: &str) -> Result<Self> {
        let (setup, ca) = (&options.setup, options.setup.ca.as_deref());
        let api_key = API_KEY.read(options.api_key_file.as_deref())?;
        let api_key =
            api_key.with_context(|| format!("give the GCM sender's api_key in {}", API_KEY.sources()))?;

        let public = server::locate(setup.target.as_ref().context("give --target")?, "--target", ca)?;
        let sender = Api::at(&public)?.with_key(&api_key);
        check_api_key(&sender, topic)?;

        let admin_port = options.admin.as_ref().map(|url| server::locate(url, "--admin", ca)).transpose()?;
        let admin = admin_port.as_ref().map(|port| open_admin(options, port)).transpose()?;
        let enrolment = match options.fleet.clone().zip(admin.clone()) {
            Some((fleet, admin)) => Enrolment::Codes { fleet, admin },
            None => Enrolment::Key(read_fleet_key(options)?),
        };

        let is_exposed = |port: &Endpoint| port.tls.is_none() && !port.address.ip().is_loopback();
        Ok(Self {
            sender,
            admin,
            enrolment,
            wake_network: wake_network(options, public.address)?,
            exposes_secrets: is_exposed(&public) || admin_port.as_ref().is_some_and(is_exposed),
        })
    }

    /// Checks that the key is that of the sender with which a device has registered. With another sender's key,
    /// messages would be accepted for a topic that nobody follows.
    pub fn check_sender_of(&self, registration_id: &str, sender: &str) -> Result<()> {
        let dry_run = json!({ "to": registration_id, "dry_run": true }).to_string();
        let answer: Value = self.sender.json("POST", "/fcm/send", &dry_run)?.body;
        ensure!(
            answer["results"][0]["error"] != "MismatchSenderId",
            "the api_key is not that of the sender {sender}; correct --sender, or {}",
            API_KEY.sources()
        );
        Ok(())
    }
}

fn check_api_key(sender: &Api, topic: &str) -> Result<()> {
    let dry_run = json!({ "to": format!("/topics/{topic}"), "dry_run": true }).to_string();
    let Err(error) = sender.call("POST", "/fcm/send", &dry_run) else { return Ok(()) };
    match api::status_of(&error) {
        Some(401) => bail!(
            "the server has no GCM sender with that api_key; add a [[gcm.senders]] table, or correct {}",
            API_KEY.sources()
        ),
        Some(429 | 503) => bail!("{error}; try again later"),
        Some(_) => bail!("{error}; give --target the port that devices use, with /fcm/ passed by any proxy"),
        None => bail!("{error}; check the scheme of --target, and give --ca for a private CA certificate"),
    }
}

fn open_admin(options: &Rehearse, port: &Endpoint) -> Result<Api> {
    let mut admin = Api::at(port)?;
    if let Some(token) = ADMIN_TOKEN.read(options.admin_token_file.as_deref())? {
        admin = admin.with_token(&token);
    }
    let fleets = enrolment::fleets(&admin).map_err(|error| match api::status_of(&error) {
        Some(401) => anyhow!("the admin port needs its admin.token; give that in {}", ADMIN_TOKEN.sources()),
        Some(_) => anyhow!("{error}; give --admin the address in admin.listen"),
        None => anyhow!("{error}; check the scheme of --admin, and give --ca for a private CA certificate"),
    })?;
    let names = Vec::from_iter(fleets.iter().map(|fleet| fleet.name.as_str()));
    ensure!(!names.is_empty(), "the server has no fleets; add a [[fleets]] table to its settings");
    if let Some(fleet) = &options.fleet {
        ensure!(
            names.contains(&fleet.as_str()),
            "the server has no fleet {fleet}; give --fleet one of these: {}",
            names.join(", ")
        );
    }
    Ok(admin)
}

fn read_fleet_key(options: &Rehearse) -> Result<String> {
    let key = FLEET_KEY.read(options.fleet_key_file.as_deref())?.with_context(|| {
        format!(
            "give a fleet's shared key in {}, or --fleet and --admin to enrol by codes",
            FLEET_KEY.sources()
        )
    })?;
    ensure!(
        key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte)),
        "a fleet's key has only letters, digits and -_.~; correct {}",
        FLEET_KEY.sources()
    );
    Ok(key)
}

fn wake_network(options: &Rehearse, server: SocketAddr) -> Result<WakeNetwork> {
    if options.sleepers() == 0 {
        return Ok(WakeNetwork::default());
    }
    let id = match &options.netid {
        Some(netid) => NetworkId::Named(netid.clone()),
        None => NetworkId::Mobile { mcc: options.mcc.clone(), mnc: options.mnc.clone() },
    };
    let range = match options.wake_range {
        Some(range) => range,
        None if server.ip().is_loopback() => LOOPBACK_RANGE,
        None => own_address_towards(server)
            .map_err(|error| anyhow!("cannot find this host's address: {error}; give --wake-range"))?
            .into(),
    };
    let network = WakeNetwork { id, range };

    // The server would send datagrams to whoever really has a claimed address, which may be a real handset.
    let (first, devices) = (options.setup.offset, options.setup.devices);
    for device in first..first + devices.min(network.address_count()) {
        let address = network.address_of(device);
        ensure!(
            !address.is_unspecified() && !address.is_multicast() && UdpSocket::bind((address, 0)).is_ok(),
            "this host does not have the address {address}; give --wake-range a range that it has, or add one with \
             `ip route add local RANGE dev lo`"
        );
    }
    Ok(network)
}

/// Connecting a UDP socket picks the source address, and sends nothing.
fn own_address_towards(server: SocketAddr) -> std::io::Result<IpAddr> {
    let any =
        if server.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    Ok(socket.local_addr()?.ip())
}
