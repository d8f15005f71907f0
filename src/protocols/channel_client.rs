//! The device's side of the Channel Service: Client API v1, in text frames of fields between colons.

use std::time::Duration;

use super::channel::line::{ID_BYTES_MAX, ServiceEvent};
use super::channel::{Changes, ChannelId, write_change_answer, write_change_confirmation, write_nack};
use super::hex_id::hex_id;
use super::protocol::{Context, SignedIn};
use super::{Awaiting, Dialect, Frames, Protocols, Service, SignIn, Site, Step, gcm};
use crate::metrics::Outcome;
use crate::model::{AccessDenial, CloseReason, SecretStatus};
use crate::store::FleetNumber;

/// The socket is closed at this many AUTH frames with a wrong key.
const WRONG_KEYS_MAX: u8 = 3;

/// The state of a client between its HELO and its sign-in. Packed, since it is kept in the connection's slot.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub struct Helo {
    pub interval_seconds: u32,
    pub wrong_keys: u8,
}

impl Helo {
    pub fn ping_interval(self) -> Duration {
        Duration::from_secs(self.interval_seconds.into())
    }
}

/// Whether a frame starts with one of this protocol's commands.
pub fn is_own_frame(text: &[u8]) -> bool {
    matches!(
        text.split(|byte| *byte == b':').next(),
        Some(b"HELO" | b"AUTH" | b"OUT" | b"SEND" | b"DEVICECHANGE")
    )
}

/// Splits a frame into `N` fields. The last holds all the remaining text. Returns `None` if there are fewer.
fn fields<const N: usize>(text: &str) -> Option<[&str; N]> {
    let mut fields = text.splitn(N, ':');
    let taken = [(); N].map(|()| fields.next());
    taken[N - 1].map(|_| taken.map(Option::unwrap_or_default))
}

/// Takes a frame from a socket that has not signed in.
pub fn greet(
    cx: &Context,
    helo_state: &mut Option<Helo>,
    access_denial: Option<AccessDenial>,
    text: &[u8],
    out: &mut Frames,
) -> Step {
    match (str::from_utf8(text).ok().and_then(fields), &mut *helo_state) {
        (Some(["HELO", rest]), None) => match read_helo(cx.site, rest) {
            Ok(helo) => {
                *helo_state = Some(helo);
                out.parts(&["HELO:v1"]);
                Step::Done
            }
            Err(reason) => Step::Close(reason),
        },
        (Some(["AUTH", credentials]), Some(helo)) => auth(cx, helo, access_denial, credentials, out),
        (Some(_), _) if is_own_frame(text) => Step::Close(CloseReason::OutOfOrder),
        _ => Step::Close(CloseReason::Malformed),
    }
}

fn read_helo(site: &Site, text: &str) -> Result<Helo, CloseReason> {
    let (version, interval) = text.split_once(':').unwrap_or((text, ""));
    if version != "v1" {
        return Err(CloseReason::BadVersion);
    }
    let allowed = 1..=site.settings.channel.max_ping_interval.as_secs();
    match interval.parse::<u32>() {
        Ok(seconds) if !interval.starts_with('+') && allowed.contains(&u64::from(seconds)) => {
            Ok(Helo { interval_seconds: seconds, wrong_keys: 0 })
        }
        _ => Err(CloseReason::BadInterval),
    }
}

fn auth(
    cx: &Context,
    helo: &mut Helo,
    access_denial: Option<AccessDenial>,
    credentials: &str,
    out: &mut Frames,
) -> Step {
    let site = cx.site;
    // Redirect before checking the key. It may be the other cluster's, and INVALID would make the client drop it.
    if !site.settings.channel.redirect.is_empty() {
        out.parts(&["AUTH:REDIRECT:", &site.settings.channel.redirect]);
        return Step::Close(CloseReason::Redirected);
    }
    let (id, has_new_key) = if credentials.is_empty() {
        (ChannelId::first_of(cx.new_device()), true)
    } else {
        let Some([id, key]) = fields(credentials) else { return Step::Close(CloseReason::Malformed) };
        match ChannelId::read(id).and_then(|id| Some((id, check_key(site, id, key)?))) {
            Some((id, SecretStatus::Current)) => (id, false),
            Some((old, SecretStatus::Retired)) => (old.successor(), true),
            None => return refuse_key(site, helo, access_denial, out),
        }
    };
    Step::SignIn(Box::new(SignIn {
        answer: Some(if has_new_key { new_credential(site, id) } else { "AUTH:SUCCESS".into() }),
        opening: gcm::device::opening(site).map(|opening| opening.map(Awaiting::Gcm)),
        ..SignIn::new(id.device(), credentials.is_empty(), Dialect::channel(id, helo.interval_seconds))
    }))
}

/// Answers an AUTH whose id and key do not match.
fn refuse_key(site: &Site, helo: &mut Helo, access_denial: Option<AccessDenial>, out: &mut Frames) -> Step {
    if site.secrets.is_incomplete() {
        write_retry(out);
        return Step::Close(CloseReason::SecretMissing);
    }
    if let Some(access_denial) = access_denial {
        return Step::Exclude(access_denial);
    }
    out.parts(&["AUTH:INVALID"]);
    helo.wrong_keys += 1;
    if helo.wrong_keys == WRONG_KEYS_MAX { Step::Close(CloseReason::BadCredential) } else { Step::Done }
}

/// The answer to an AUTH that hands out an id and its key.
pub fn new_credential(site: &Site, id: ChannelId) -> String {
    format!("AUTH:NEW:{id}:{}", hex::encode(site.secrets.id_key(&id.0)))
}

/// Whether the current secret or a retired one made this key for `id`. Returns `None` if neither did.
fn check_key(site: &Site, id: ChannelId, key: &str) -> Option<SecretStatus> {
    site.secrets.check_id_key(&id.0, &hex_id(key)?)
}

/// Takes a frame from a device that has signed in.
pub fn frame(
    protocols: &mut Protocols,
    device: ChannelId,
    fleet: FleetNumber,
    dialect: &mut Dialect,
    changes: &mut Changes,
    bytes: &mut [u8],
    out: &mut Vec<u8>,
) -> Step {
    let text = simdutf8::basic::from_utf8(bytes).unwrap_or_default();
    match fields(text) {
        Some([word @ ("OUT" | "SEND"), rest]) => {
            let wants_ack = word == "SEND";
            let Some([name, id, body]) = fields(rest)
                .filter(|[name, id, _]| !name.is_empty() && (1..=ID_BYTES_MAX).contains(&id.len()))
            else {
                return Step::Close(CloseReason::Malformed);
            };
            if !protocols.site.may_use(fleet, name) {
                return nack(name, id, &mut Frames::plain(out));
            }
            if let Some(service) = Service::from_name(name) {
                let (id_at, body_at) = (text.len() - body.len() - 1 - id.len(), text.len() - body.len());
                let (head, body) = bytes.split_at_mut(body_at);
                let frame_id = str::from_utf8(&head[id_at..body_at - 1]).unwrap_or_default();
                dialect.open(service);
                let from = SignedIn { device: device.device(), fleet, dialect, frame_id };
                return protocols.serve(service, from, body, out);
            }
            let outside = &protocols.site.outside;
            if let Some(service) = outside.find(name).filter(|service| !changes.blocks(*service)) {
                let message = ServiceEvent::Message { device, id: id.into(), body: body.into() };
                if outside.take_room(service, &message) {
                    return Step::Relay { service, event: message, wants_ack };
                }
            }
            nack(name, id, &mut Frames::plain(out))
        }
        Some(["DEVICECHANGE", rest]) => {
            device_change(&protocols.site, device, fleet, changes, rest, &mut Frames::plain(out))
                .unwrap_or(Step::Close(CloseReason::Malformed))
        }
        Some(["HELO" | "AUTH", _]) => Step::Close(CloseReason::OutOfOrder),
        _ => Step::Close(CloseReason::Malformed),
    }
}

/// Handles the fields of a `DEVICECHANGE`. Returns `None` if they are malformed.
fn device_change(
    site: &Site,
    device: ChannelId,
    fleet: FleetNumber,
    changes: &mut Changes,
    text: &str,
    out: &mut Frames,
) -> Option<Step> {
    let [name, old, key, new] = fields(text).filter(|[name, _, _, _]| !name.is_empty())?;
    let (old, new) = (ChannelId::read(old)?, ChannelId::read(new)?);
    if new != device || !new.succeeds(old) {
        return Some(Step::Done);
    }
    if check_key(site, old, key).is_none() {
        write_change_answer(name, if site.secrets.is_incomplete() { "NACK" } else { "INVALID" }, out);
    } else if !site.may_use(fleet, name) {
        write_change_answer(name, "NACK", out);
    } else if Service::from_name(name).is_some() {
        // A built-in service knows the device by its first id, so there is nothing to move.
        write_change_answer(name, "ACK", out);
        write_change_confirmation(name, new, out);
    } else if let Some(service) = site.outside.find(name) {
        changes.begin(service);
        let change = ServiceEvent::DeviceChange { old, new };
        if site.outside.is_reachable(service) && site.outside.take_room(service, &change) {
            return Some(Step::Relay { service, event: change, wants_ack: true });
        }
        changes.answer((service, name), new, false, out);
    } else {
        write_change_answer(name, "NACK", out);
    }
    Some(Step::Done)
}

fn nack(service: &str, id: &str, out: &mut Frames) -> Step {
    write_nack(service, id, out);
    Step::Count(Outcome::NotRelayed)
}

/// Answers an AUTH that this node cannot accept at present, although its key may be valid.
pub fn write_retry(out: &mut Frames) {
    out.parts(&["AUTH:RETRY"]);
}
