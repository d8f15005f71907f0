//! A message from a sender, by either interface: its JSON becomes one request to the store, and the reply
//! becomes an outcome for each target.

use std::borrow::Cow;

use super::Gcm;
use super::error::{FieldError, SendError};
use super::payload::{self, Data, flag};
use super::registration::{Registration, TOPIC_PREFIX, topic_address};
use super::{for_name, receipt, stream_of};
use crate::config::Sender;
use crate::model::{Address, CollapseKey, Message, MessageId, Receipt, SecretStatus, Timestamp, Urgency};
use crate::protocols::Site;
use crate::protocols::protocol::Protocol;
use crate::store::{
    Answer, AppAction, Multicast, PayloadEditor, Refusal, Reply, Request, TopicMessage, TraceName, TraceScope,
};
use crate::wire::json::{self, Value};

const DEVICE_PREFIX: &str = "/devices/";

const TARGETS_MAX: usize = 1000;
const NAME_BYTES_MAX: usize = 256;

/// A message on its way through the store.
pub struct Sending {
    /// For each target, either why it has failed already, or its canonical id if the sender used an outdated one.
    targets: Vec<Result<Option<String>, SendError>>,
    pub is_topic: bool,
    pub is_dry_run: bool,
}

pub struct Sent {
    pub id: MessageId,
    /// The canonical id: the registration id that the sender should use from here on.
    pub canonical: Option<String>,
}

impl Sending {
    /// Parses a message. Only XMPP has a `message_id`. The request is `None` if there is nothing to ask the store.
    pub fn begin(
        site: &Site,
        sender: &Sender,
        fields: Value,
        message_id: Option<&str>,
        now: Timestamp,
    ) -> Result<(Self, Option<Request>), SendError> {
        let ids = targets(fields)?;
        let topic = fields.get("to").text().and_then(|to| Some((to, to.strip_prefix(TOPIC_PREFIX)?)));
        let address =
            topic.map(|(_, name)| topic_address(&sender.id, name).ok_or(FieldError::Topic)).transpose()?;
        let only = payload::text(fields, "restricted_package_name", NAME_BYTES_MAX)?;
        let wants_receipt = flag(fields, "delivery_receipt_requested")?;
        let mut sending =
            Self { targets: Vec::new(), is_topic: topic.is_some(), is_dry_run: flag(fields, "dry_run")? };
        let message = match read(site, sender, fields, topic.map(|(to, _)| to).zip(address), now) {
            Err(SendError::TooBig) => {
                sending.targets = vec![Err(SendError::TooBig); ids.len()];
                return Ok((sending, None));
            }
            message => message?,
        };
        let is_traced = sending.is_topic || wants_receipt;
        let trace = is_traced.then(|| trace_name(sender, message_id, sending.is_topic));
        if sending.is_topic
            && let Some(trace) = trace
        {
            sending.targets.push(Ok(None));
            let (only, fleets) = (only.map(Cow::into_owned), site.fleets.reserving(&sender.id));
            let request = Request::PublishToTopic(TopicMessage { message, only, fleets, trace }.into());
            let is_sent = !sending.is_dry_run;
            return Ok((sending, is_sent.then_some(request)));
        }
        let receipt_for = |id: &str, category: &str| {
            if !wants_receipt {
                return None;
            }
            let payload = receipt::write(id, category, message_id?, now);
            Some(Receipt { stream: stream_of(sender), payload })
        };
        if let Some(to) = fields.get("to").text()
            && let Some(name) = to.strip_prefix(DEVICE_PREFIX)
        {
            sending.targets.push(Ok(None));
            let receipt =
                receipt_for(to, "").map(|receipt| (receipt, receipt::set_category as PayloadEditor));
            let (only, is_dry_run) = (only.map(Cow::into_owned), sending.is_dry_run);
            let action = AppAction::Send { message, only, receipt, trace, is_dry_run };
            return Ok((sending, Some(for_name(site, sender, name, action))));
        }

        let (mut apps, mut receipt) = (Vec::with_capacity(ids.len()), None);
        for id in ids {
            match open(site, sender, id, only.as_deref()) {
                Ok((registration, secret_status)) => {
                    receipt = receipt_for(id, &registration.category);
                    let canonical = (secret_status == SecretStatus::Retired).then(|| registration.id(site));
                    apps.push(registration.into_app());
                    sending.targets.push(Ok(canonical));
                }
                Err(error) => sending.targets.push(Err(error)),
            }
        }
        let multicast = Multicast { apps, message, receipt, trace, is_dry_run: sending.is_dry_run };
        Ok((sending, (!multicast.apps.is_empty()).then(|| Request::Multicast(multicast.into()))))
    }

    pub fn is_multicast(&self) -> bool {
        self.targets.len() > 1
    }

    /// Takes the store's reply, if there was a request, and returns each target's outcome. The outer error is a
    /// refusal of the whole message.
    pub fn finish(self, reply: Option<Reply>) -> Result<Vec<Result<Sent, SendError>>, Refusal> {
        let mut stored = match reply {
            Some(Ok(Answer::Each(outcomes))) => outcomes,
            Some(Ok(Answer::Added(id))) => vec![Ok(id)],
            Some(Err(refusal)) if !refusal.is_store_failure() => vec![Err(refusal)],
            Some(reply) => return Err(reply.err().unwrap_or(Refusal::Unavailable)),
            None => vec![Ok(MessageId::default())],
        }
        .into_iter();
        let error = if self.is_topic { SendError::TopicRefused } else { SendError::Refused };
        let mut sent = |canonical| {
            let id = stored.next().unwrap_or(Err(Refusal::Unavailable)).map_err(error)?;
            Ok(Sent { id, canonical })
        };
        Ok(self.targets.into_iter().map(|target| target.and_then(&mut sent)).collect())
    }
}

/// The id that the HTTP interface gives a message that is not to a topic.
pub fn direct_id(id: MessageId) -> String {
    format!("0:{id}")
}

/// The name under which a message's status is kept. An XMPP sender is told no id, and uses its own `message_id`.
fn trace_name(sender: &Sender, message_id: Option<&str>, is_topic: bool) -> TraceName {
    let scope = TraceScope::of_sender(&sender.id);
    match message_id {
        Some(own) => TraceName::Given(scope.key(own)),
        None if is_topic => TraceName::OfId(scope, |id| id.number().to_string()),
        None => TraceName::OfId(scope, direct_id),
    }
}

/// The targets that `to` or `registration_ids` names. With neither, there is one target, which is empty.
fn targets(fields: Value<'_>) -> Result<Vec<&str>, FieldError> {
    let [to, ids, condition] = ["to", "registration_ids", "condition"].map(|name| fields.get(name));
    if !condition.is_absent() {
        return Err(FieldError::Condition);
    }
    let listed = ids.items().take(TARGETS_MAX + 1).map(Value::text).collect::<Option<Vec<_>>>();
    let listed = listed.ok_or(FieldError::RegistrationIds)?;
    if !(ids.is_array() || ids.is_absent()) || listed.len() > TARGETS_MAX {
        return Err(FieldError::RegistrationIds);
    }
    match (to.is_absent(), listed.is_empty()) {
        (true, true) => Ok(vec![""]),
        (true, false) => Ok(listed),
        (false, true) => Ok(vec![to.text().ok_or(FieldError::To)?]),
        (false, false) => Err(FieldError::BothTargets),
    }
}

/// Decrypts a registration id, and checks that it is this sender's. `only` is `restricted_package_name`.
pub fn open(
    site: &Site,
    sender: &Sender,
    id: &str,
    only: Option<&str>,
) -> Result<(Registration, SecretStatus), SendError> {
    match Registration::open(site, id) {
        None if id.is_empty() => Err(SendError::NoTarget),
        None if site.secrets.is_incomplete() => Err(SendError::SecretMissing),
        None => Err(SendError::BadRegistration),
        Some((registration, _)) if registration.sender != sender.id => Err(SendError::OtherSender),
        Some((registration, _)) if only.is_some_and(|only| only != registration.category) => {
            Err(SendError::OtherPackage)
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
) -> Result<Message, SendError> {
    let limits = &site.settings.limits;
    let (data, notification) = (Data::read(fields)?, payload::object(fields, "notification")?);
    if let Some(key) = data.reserved_key() {
        return Err(FieldError::ReservedKey(key.chars().take(64).collect()).into());
    }
    let collapse_key = payload::text(fields, "collapse_key", NAME_BYTES_MAX)?;
    let ttl = payload::time_to_live(fields, limits)?;
    let priority = match fields.get("priority").to_text().to_ascii_lowercase().as_str() {
        "null" => None,
        "normal" | "5" => Some(("normal", Urgency::Normal)),
        "high" | "10" => Some(("high", Urgency::High)),
        _ => return Err(FieldError::Priority.into()),
    };
    let (priority, urgency) = priority.unzip();
    let urgency =
        if flag(fields, "delay_while_idle")? { Urgency::Low } else { urgency.unwrap_or(Urgency::Normal) };
    // An empty key and value still take room.
    let shown = notification.members().map(|(key, value)| (key.len() + value.to_text().len()).max(1));
    let bytes = data.bytes() + shown.sum::<usize>();
    if bytes > limits.payload.bytes() {
        return Err(SendError::TooBig);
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
