//! A message from a sender, by either interface: its JSON becomes one request to the store, and the reply
//! becomes an outcome for each target.

use std::borrow::Cow;

use super::Gcm;
use super::failure::Failure;
use super::payload::{self, Data, flag};
use super::registration::{Registration, TOPIC_PREFIX, TOPIC_RULE, topic_address};
use super::{for_name, receipt, stream_of};
use crate::config::Sender;
use crate::model::{Address, CollapseKey, Message, MessageId, Receipt, Standing, Timestamp, Urgency};
use crate::protocols::Site;
use crate::protocols::protocol::Protocol;
use crate::store::{
    Amend, Announcement, Answer, AppAction, Multicast, Refusal, Reply, Request, TraceName, TraceScope,
};
use crate::wire::json::{self, Value};

const DEVICE_PREFIX: &str = "/devices/";

const TARGETS_MAX: usize = 1000;
const NAME_BYTES_MAX: usize = 256;

/// A message on its way through the store.
pub struct Sending {
    /// For each target: why it has failed already, or else its new id if the one used is outdated.
    targets: Vec<Result<Option<String>, Failure>>,
    pub is_topic: bool,
    pub is_dry_run: bool,
}

pub struct Sent {
    pub id: MessageId,
    /// The registration id to use from now on.
    pub canonical: Option<String>,
}

impl Sending {
    /// `message_id` is XMPP's. The request is `None` if there is nothing to ask the store.
    pub fn begin(
        site: &Site,
        sender: &Sender,
        fields: Value,
        message_id: Option<&str>,
        now: Timestamp,
    ) -> Result<(Self, Option<Request>), Failure> {
        let ids = targets(fields)?;
        let topic = fields.get("to").text().and_then(|to| Some((to, to.strip_prefix(TOPIC_PREFIX)?)));
        let address =
            topic.map(|(_, name)| topic_address(&sender.id, name).ok_or_else(bad_topic)).transpose()?;
        let only = payload::text(fields, "restricted_package_name", NAME_BYTES_MAX)?;
        let wants_receipt = flag(fields, "delivery_receipt_requested")?;
        let mut sending =
            Self { targets: Vec::new(), is_topic: topic.is_some(), is_dry_run: flag(fields, "dry_run")? };
        let message = match read(site, sender, fields, topic.map(|(to, _)| to).zip(address), now) {
            Err(Failure::TooBig) => {
                sending.targets = vec![Err(Failure::TooBig); ids.len()];
                return Ok((sending, None));
            }
            message => message?,
        };
        let is_traced = sending.is_topic || wants_receipt;
        let trace = is_traced.then(|| trace_name(sender, message_id, sending.is_topic));
        if let Some(trace) = trace.filter(|_| sending.is_topic) {
            sending.targets.push(Ok(None));
            let (only, fleets) = (only.map(Cow::into_owned), site.fleets.reserving(&sender.id));
            let request = Request::Announce(Announcement { message, only, fleets, trace }.into());
            let is_sent = !sending.is_dry_run;
            return Ok((sending, is_sent.then_some(request)));
        }
        let receipt_for = |id: &str, category: &str| {
            let payload = receipt::write(id, category, message_id.filter(|_| wants_receipt)?, now);
            Some(Receipt { stream: stream_of(sender), payload })
        };
        if let Some(to) = fields.get("to").text()
            && let Some(name) = to.strip_prefix(DEVICE_PREFIX)
        {
            sending.targets.push(Ok(None));
            let receipt = receipt_for(to, "").map(|receipt| (receipt, receipt::set_category as Amend));
            let (only, is_dry_run) = (only.map(Cow::into_owned), sending.is_dry_run);
            let action = AppAction::Send { message, only, receipt, trace, is_dry_run };
            return Ok((sending, Some(for_name(site, sender, name, action))));
        }

        let (mut apps, mut receipt) = (Vec::with_capacity(ids.len()), None);
        for id in ids {
            sending.targets.push(open(site, sender, id, only.as_deref()).map(|(registration, standing)| {
                receipt = receipt_for(id, &registration.category);
                let canonical = (standing == Standing::Retired).then(|| registration.id(site));
                apps.push(registration.into_app());
                canonical
            }));
        }
        let multicast = Multicast { apps, message, receipt, trace, is_dry_run: sending.is_dry_run };
        Ok((sending, (!multicast.apps.is_empty()).then(|| Request::Multicast(multicast.into()))))
    }

    pub fn is_multicast(&self) -> bool {
        self.targets.len() > 1
    }

    /// Takes the reply, if there was a request. The error is a refusal of the whole message.
    pub fn finish(self, reply: Option<Reply>) -> Result<Vec<Result<Sent, Failure>>, Refusal> {
        let mut stored = match reply {
            Some(Ok(Answer::Each(outcomes))) => outcomes,
            Some(Ok(Answer::Added(id))) => vec![Ok(id)],
            Some(Err(refusal)) if !refusal.is_of_store() => vec![Err(refusal)],
            Some(reply) => return Err(reply.err().unwrap_or(Refusal::Unavailable)),
            None => vec![Ok(MessageId::default())],
        }
        .into_iter();
        let failure = if self.is_topic { Failure::TopicRefused } else { Failure::Refused };
        let mut sent = |canonical| {
            let id = stored.next().unwrap_or(Err(Refusal::Unavailable)).map_err(failure)?;
            Ok(Sent { id, canonical })
        };
        Ok(self.targets.into_iter().map(|target| target.and_then(&mut sent)).collect())
    }
}

/// What HTTP calls a message that is not to a topic.
pub fn direct_id(id: MessageId) -> String {
    format!("0:{id}")
}

/// Over XMPP a sender is told no id, and knows the message by its own `message_id`.
fn trace_name(sender: &Sender, message_id: Option<&str>, is_topic: bool) -> TraceName {
    let scope = TraceScope::of_sender(&sender.id);
    match message_id {
        Some(own) => TraceName::Given(scope.key(own)),
        None if is_topic => TraceName::OfId(scope, |id| id.number().to_string()),
        None => TraceName::OfId(scope, direct_id),
    }
}

fn bad_topic() -> Failure {
    Failure::invalid(format!("to: {TOPIC_RULE}"))
}

/// What `to` or `registration_ids` names. A target that is missing is an empty one.
fn targets(fields: Value<'_>) -> Result<Vec<&str>, Failure> {
    let [to, ids, condition] = ["to", "registration_ids", "condition"].map(|name| fields.get(name));
    if !condition.is_absent() {
        return Err(Failure::invalid("condition is not supported; send to each topic"));
    }
    let listed = ids.items().take(TARGETS_MAX + 1).map(Value::text).collect::<Option<Vec<_>>>();
    let listed = listed.filter(|listed| (ids.is_array() || ids.is_absent()) && listed.len() <= TARGETS_MAX);
    match listed.ok_or_else(|| Failure::invalid("registration_ids must be a list of up to 1000 strings"))? {
        listed if to.is_absent() => Ok(if listed.is_empty() { vec![""] } else { listed }),
        listed if listed.is_empty() => {
            Ok(vec![to.text().ok_or_else(|| Failure::invalid("to must be a string"))?])
        }
        _ => Err(Failure::invalid("give to or registration_ids, not both")),
    }
}

pub fn open(
    site: &Site,
    sender: &Sender,
    id: &str,
    only: Option<&str>,
) -> Result<(Registration, Standing), Failure> {
    match Registration::open(site, id) {
        None if id.is_empty() => Err(Failure::NoTarget),
        None if site.secrets.is_incomplete() => Err(Failure::SecretMissing),
        None => Err(Failure::BadRegistration),
        Some((registration, _)) if registration.sender != sender.id => Err(Failure::OtherSender),
        Some((registration, _)) if only.is_some_and(|only| only != registration.category) => {
            Err(Failure::OtherPackage)
        }
        Some(opened) => Ok(opened),
    }
}

/// The message that every target shares. Its payload is the part of the device's frame that the sender chose.
fn read(
    site: &Site,
    sender: &Sender,
    fields: Value,
    topic: Option<(&str, Address)>,
    now: Timestamp,
) -> Result<Message, Failure> {
    let limits = &site.settings.limits;
    let (data, notification) = (Data::read(fields)?, payload::object(fields, "notification")?);
    if let Some(key) = data.reserved_key() {
        let key: String = key.chars().take(64).collect();
        return Err(Failure::invalid(format!(
            "data: the key {key:?} is reserved, as are from and all that start with google"
        )));
    }
    let collapse_key = payload::text(fields, "collapse_key", NAME_BYTES_MAX)?;
    let ttl = payload::time_to_live(fields, limits)?;
    let priority = match fields.get("priority").to_text().to_ascii_lowercase().as_str() {
        "null" => None,
        "normal" | "5" => Some(("normal", Urgency::Normal)),
        "high" | "10" => Some(("high", Urgency::High)),
        _ => return Err(Failure::invalid("priority must be normal or high")),
    };
    let (priority, urgency) = priority.unzip();
    let urgency =
        if flag(fields, "delay_while_idle")? { Urgency::Low } else { urgency.unwrap_or(Urgency::Normal) };
    // An empty key and value still take room.
    let shown = notification.members().map(|(key, value)| (key.len() + value.to_text().len()).max(1));
    let bytes = data.bytes() + shown.sum::<usize>();
    if bytes > limits.payload.bytes() {
        return Err(Failure::TooBig);
    }

    let (from, address) = topic.unwrap_or((&sender.id, Address { service: Gcm::ID, digest: [0; 32] }));
    let mut payload = Vec::with_capacity(bytes + 96);
    json::write_object(&mut payload, |frame| {
        frame.text("from", from).optional("sender", topic.map(|_| sender.id.as_str()));
        frame.optional("collapse_key", collapse_key.as_deref()).optional("priority", priority);
        frame.object("data", |members| data.write(members));
        if notification.members().next().is_some() {
            frame.copy("notification", notification);
        }
    });
    Ok(Message {
        address,
        expires_at: if ttl.is_zero() { Message::LIVE_ONLY } else { now + ttl },
        urgency,
        collapse_key: collapse_key.map(|name| CollapseKey::in_group(from, &name)),
        payload: payload.into(),
    })
}
