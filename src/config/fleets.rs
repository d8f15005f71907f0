//! Who may sign in as a device, and the fleets that devices enrol in.

use std::path::PathBuf;

use serde::Deserialize;

use super::peers::BUILT_IN;
use super::{List, Secret, Settings, Size, Span};

/// A connection's slot has one byte for its fleet, and fleets that a reload removes keep their numbers.
pub const FLEETS_MAX: usize = 200;

const NAME_BYTES_MAX: usize = 64;
const KEY_BYTES_MAX: usize = 256;

/// A shorter key could be guessed.
const KEY_BYTES_ADVISED: usize = 16;

settings! {
    /// Devices that belong to no fleet.
    Access {
        /// Whether they may sign in. If not, only devices of a fleet may.
        anonymous: bool = true,
        /// The services that they may use, built-in or outside. Left out, it is all.
        services: ServiceNames = ServiceNames::default(),
    }
}

settings! {
    /// One `[[fleets]]` table.
    Fleet {
        /// What the API and the metrics call it. Its devices are stored under this, so a new name is a new fleet.
        name: String = String::new(),
        /// Shared enrolment keys. A device gives one in its URL, as `/e/<key>`.
        keys: List<Secret> = List::default(),
        /// The CA certificate file, in PEM, whose client certificates enrol a device under their common name.
        client_ca: Option<PathBuf> = None,
        /// The services that its devices may use, built-in or outside. Left out, it is all.
        services: ServiceNames = ServiceNames::default(),
        /// The ids of GCM senders that only its devices may register with.
        senders: List<String> = List::default(),
        /// Whether its devices choose their GCM topics. If not, only a sender puts a device in a topic.
        own_topics: bool = true,
        /// How long an enrolment code can be used.
        code_ttl: Span = Span::days(30),
        /// Enrolled devices; 0 is no limit.
        max_devices: u64 = 0,
        /// Mail that waits for its devices; 0 is no limit.
        max_stored: Size = Size::of(0),
        /// Messages accepted a second; 0 is no limit.
        max_rate: u32 = 0,
    }
}

/// Some services, or with no list all of them.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(from = "List<String>")]
pub struct ServiceNames(Option<List<String>>);

impl From<List<String>> for ServiceNames {
    fn from(names: List<String>) -> Self {
        Self(Some(names))
    }
}

impl ServiceNames {
    pub fn includes(&self, service: &str) -> bool {
        self.0.as_ref().is_none_or(|names| names.iter().any(|name| name == service))
    }

    pub fn is_empty(&self) -> bool {
        self.0.as_ref().is_some_and(|names| names.is_empty())
    }

    fn are_known(&self, settings: &Settings) -> bool {
        let is_known =
            |name: &String| BUILT_IN.contains(&&**name) || settings.channel.services.contains(name);
        self.0.as_ref().is_none_or(|names| names.iter().all(is_known))
    }
}

const SERVICES_RULE: &str =
    "services may list NOTIFY, WEBPUSH, GCM and those in channel.services, in capitals as there";

pub(super) fn validate(settings: &Settings) -> Result<(), String> {
    if !settings.access.services.are_known(settings) {
        return Err(format!("access.{SERVICES_RULE}"));
    }
    if settings.fleets.len() > FLEETS_MAX {
        return Err(format!("fleets: use {FLEETS_MAX} at most"));
    }
    for (index, fleet) in settings.fleets.iter().enumerate() {
        if let Some(fault) = fault_of(fleet, &settings.fleets[..index], settings) {
            return Err(format!("fleets[{index}].{fault}"));
        }
    }
    Ok(())
}

fn fault_of(fleet: &Fleet, earlier: &[Fleet], settings: &Settings) -> Option<&'static str> {
    let is_made_of = |text: &str, marks: &[u8]| {
        text.bytes().any(|byte| byte.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte))
    };
    let has_key = |other: &Fleet| other.keys.iter().any(|key| fleet.has_key(key.expose()));
    let is_sender = |id: &String| settings.gcm.senders.iter().any(|sender| sender.id == *id);
    Some(if fleet.name.len() > NAME_BYTES_MAX || !is_made_of(&fleet.name, b"-_.") {
        "name must be 1 to 64 letters, digits, dots, dashes or underscores"
    } else if earlier.iter().any(|other| other.name == fleet.name) {
        "name is an earlier fleet's too; give each its own"
    } else if !fleet.keys.iter().all(|key| is_made_of(key.expose(), b"-_.~")) {
        "keys go in URLs, so each must be letters, digits or any of -_.~; make one with `openssl rand -hex 16`"
    } else if fleet.keys.iter().any(|key| key.expose().len() > KEY_BYTES_MAX) {
        "keys must each be 256 bytes at most"
    } else if earlier.iter().any(has_key) {
        "keys has an earlier fleet's key; give each its own"
    } else if fleet.client_ca.is_some() && settings.tls.listen.is_none() {
        "client_ca needs this server to end TLS: set tls.listen"
    } else if fleet.client_ca.is_some() && earlier.iter().any(|other| other.client_ca == fleet.client_ca) {
        "client_ca is an earlier fleet's too; a certificate's authority decides its fleet, so give each its own"
    } else if !fleet.services.are_known(settings) {
        SERVICES_RULE
    } else if !fleet.senders.iter().all(is_sender) {
        "senders may list only ids from gcm.senders"
    } else if fleet.code_ttl.is_zero() {
        "code_ttl must be more than 0"
    } else {
        return None;
    })
}

impl Fleet {
    pub fn has_key(&self, key: &str) -> bool {
        self.keys.iter().any(|own| own.matches(key))
    }
}

impl Settings {
    /// What is allowed and is probably a mistake, each as one line.
    pub fn access_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let listeners = [("listen", Some(self.listen)), ("tls.listen", self.tls.listen)];
        let public =
            listeners.iter().find(|(_, at)| at.is_some_and(|at| !at.ip().to_canonical().is_loopback()));
        if let Some((setting, _)) = public.filter(|_| self.access.anonymous) {
            warnings.push(format!(
                "{setting} is not a loopback address, and anyone who reaches it can sign in as an anonymous device; \
                 to keep strangers out, add a fleet and set access.anonymous = false"
            ));
        }
        if !self.access.anonymous && self.fleets.is_empty() {
            warnings.push(
                "access.anonymous is false and there is no [[fleets]] table, so no device can sign in".into(),
            );
        }
        for (index, fleet) in self.fleets.iter().enumerate() {
            if fleet.keys.iter().any(|key| key.expose().len() < KEY_BYTES_ADVISED) {
                warnings.push(format!(
                    "fleets[{index}].keys has one that is short enough to guess; make one with `openssl rand -hex 16`"
                ));
            }
        }
        warnings
    }
}
