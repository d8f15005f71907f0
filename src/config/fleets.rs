//! Who may sign in as a device, and the fleets that devices enrol in.

use std::path::PathBuf;

use serde::Deserialize;

use super::errors::{FleetError, ValidationError};
use super::peers::BUILT_IN_SERVICES;
use super::schema::{HasShape, Kind, Shape};
use super::{List, Secret, Settings, Size, Span};

/// A connection's slot has one byte for its fleet, and fleets that a reload removes keep their numbers.
pub const FLEETS_MAX: usize = 200;

const NAME_BYTES_MAX: usize = 64;
const KEY_BYTES_MAX: usize = 256;

/// A shorter key could be guessed.
const KEY_BYTES_ADVISED: usize = 16;

settings! {
    /// Access for anonymous devices, which belong to no fleet.
    Access {
        /// Whether devices may sign in without authentication. If false, only the devices of a fleet may.
        anonymous: bool = true,
        /// The services, built-in or outside, that anonymous devices may use. If unset, they may use all.
        services: ServiceNames = ServiceNames::default(),
    }
}

settings! {
    /// One `[[fleets]]` table.
    Fleet {
        /// The fleet's name in the API and the metrics. Its devices are stored under it, so a new name is a new fleet.
        name: String = String::new(),
        /// Authentication by shared enrolment keys. A device presents one in its URL, as `/e/<key>`.
        keys: List<Secret> = List::default(),
        /// The CA certificate file, in PEM, whose client certificates enrol a device under their common name.
        client_ca: Option<PathBuf> = None,
        /// The services, built-in or outside, that the fleet's devices may use. If unset, they may use all.
        services: ServiceNames = ServiceNames::default(),
        /// The ids of GCM senders that only this fleet's devices may register with.
        senders: List<String> = List::default(),
        /// Whether the fleet's devices may choose their GCM topics. If false, only a sender subscribes a device to
        /// a topic.
        own_topics: bool = true,
        /// How long an enrolment code stays valid.
        code_ttl: Span = Span::days(30),
        /// The quota of enrolled devices; 0 is no limit.
        max_devices: u64 = 0,
        /// The quota on the size of the messages that are queued for the fleet's devices; 0 is no limit.
        max_stored: Size = Size::of(0),
        /// The rate limit for the fleet, in messages accepted per second; 0 is no limit.
        max_rate: u32 = 0,
    }
}

/// A list of services' names. `None` stands for every service.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(from = "List<String>")]
pub struct ServiceNames(Option<List<String>>);

impl From<List<String>> for ServiceNames {
    fn from(names: List<String>) -> Self {
        Self(Some(names))
    }
}

impl HasShape for ServiceNames {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::List, None)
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
            |name: &String| BUILT_IN_SERVICES.contains(&&**name) || settings.channel.services.contains(name);
        self.0.as_ref().is_none_or(|names| names.iter().all(is_known))
    }
}

pub(super) fn validate(settings: &Settings) -> Result<(), ValidationError> {
    if !settings.access.services.are_known(settings) {
        return Err(ValidationError::UnknownAnonymousService);
    }
    if settings.fleets.len() > FLEETS_MAX {
        return Err(ValidationError::ListTooLong { setting: "fleets", max: FLEETS_MAX });
    }
    for (index, fleet) in settings.fleets.iter().enumerate() {
        validate_fleet(fleet, &settings.fleets[..index], settings)
            .map_err(|error| ValidationError::Fleet { index, error })?;
    }
    Ok(())
}

fn validate_fleet(fleet: &Fleet, earlier: &[Fleet], settings: &Settings) -> Result<(), FleetError> {
    let is_made_of = |text: &str, marks: &[u8]| {
        text.bytes().any(|byte| byte.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte))
    };
    let has_key = |other: &Fleet| other.keys.iter().any(|key| fleet.has_key(key.expose()));
    let is_sender = |id: &String| settings.gcm.senders.iter().any(|sender| sender.id == *id);
    if fleet.name.len() > NAME_BYTES_MAX || !is_made_of(&fleet.name, b"-_.") {
        Err(FleetError::MalformedName)
    } else if earlier.iter().any(|other| other.name == fleet.name) {
        Err(FleetError::DuplicateName)
    } else if !fleet.keys.iter().all(|key| is_made_of(key.expose(), b"-_.~")) {
        Err(FleetError::MalformedKey)
    } else if fleet.keys.iter().any(|key| key.expose().len() > KEY_BYTES_MAX) {
        Err(FleetError::KeyTooLong)
    } else if earlier.iter().any(has_key) {
        Err(FleetError::DuplicateKey)
    } else if fleet.client_ca.is_some() && settings.tls.listen.is_none() {
        Err(FleetError::ClientCaNeedsTls)
    } else if fleet.client_ca.is_some() && earlier.iter().any(|other| other.client_ca == fleet.client_ca) {
        Err(FleetError::DuplicateClientCa)
    } else if !fleet.services.are_known(settings) {
        Err(FleetError::UnknownService)
    } else if !fleet.senders.iter().all(is_sender) {
        Err(FleetError::UnknownSender)
    } else if fleet.code_ttl.is_zero() {
        Err(FleetError::ZeroCodeTtl)
    } else {
        Ok(())
    }
}

impl Fleet {
    pub fn has_key(&self, key: &str) -> bool {
        self.keys.iter().any(|own| own.matches(key))
    }
}

impl Settings {
    /// A one-line warning for each access setting that is allowed but is probably a mistake.
    pub fn access_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let listeners = [("listen", Some(self.listen)), ("tls.listen", self.tls.listen)];
        let public =
            listeners.iter().find(|(_, at)| at.is_some_and(|at| !at.ip().to_canonical().is_loopback()));
        if self.access.anonymous
            && let Some((setting, _)) = public
        {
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
