//! One sender's XMPP stream: signing in, iq, and the JSON inside message stanzas.

use std::sync::Arc;

use super::downstream::Sending;
use super::error::{FieldError, SendError};
use super::{DOMAIN, ID_BYTES_MAX, payload};
use crate::model::{Timestamp, random};
use crate::protocols::Site;
use crate::store::{Reply, Request};
use crate::wire::base64;
use crate::wire::json::{self, Object, Value};
use crate::wire::xmpp::{Element, Event, Namespace, StreamError, Writer};

/// The limit on a stanza before sign-in, which bounds the memory that an unauthenticated client can take.
const UNAUTHENTICATED_STANZA_BYTES: usize = 8 << 10;

const RESOURCE_BYTES_MAX: usize = 256;

pub struct Session {
    /// A reload may replace this until the sender has signed in.
    pub site: Arc<Site>,
    json: json::Parser,
    /// The index in `gcm.senders` of the sender that has signed in.
    sender: Option<usize>,
    /// Whether the stream that began last has had its header. Signing in begins a new one.
    is_open: bool,
    is_draining: bool,
}

/// What the link must do after an event, beside sending what has been written.
pub enum Step {
    Done,
    /// The sender at this index of `gcm.senders` has given its key. Answer it with [`Session::admit`].
    SignIn(usize),
    /// The sender can take upstream messages from here on.
    Bound,
    Ask(Request, Pending),
    /// A message has been answered with an ack, or with a nack or a stanza error.
    Answered {
        is_ack: bool,
    },
    /// The sender has acknowledged an upstream message or a receipt.
    Acknowledge {
        to: String,
        message_id: String,
    },
    /// The stream is to end, once every message has been answered.
    End(Option<StreamError>),
}

/// A message that has yet to be answered.
pub struct Pending {
    sending: Sending,
    to: String,
    message_id: String,
}

impl Session {
    pub fn new(site: Arc<Site>) -> Self {
        let json = json::Parser::new(site.settings.limits.nesting);
        Self { site, json, sender: None, is_open: false, is_draining: false }
    }

    pub fn stanza_bytes_max(&self) -> usize {
        if self.sender.is_some() {
            self.site.settings.limits.xmpp_stanza.bytes()
        } else {
            UNAUTHENTICATED_STANZA_BYTES
        }
    }

    pub fn handle(&mut self, event: Event, now: Timestamp, out: &mut Writer) -> Step {
        let stanza = match event {
            Event::Header => return self.open(out),
            Event::End => return Step::End(None),
            Event::Stanza(stanza) => stanza,
        };
        match (self.sender, stanza.namespace, stanza.name.as_str()) {
            (None, Namespace::Sasl, "auth") if self.is_open => self.authenticate(&stanza, out),
            (None, ..) => {
                Step::End(Some(StreamError::new("not-authorized", "sign in first, with SASL PLAIN")))
            }
            // An answer to an error could start a loop.
            (_, Namespace::Client, _) if stanza.attribute("type") == Some("error") => Step::Done,
            (Some(sender), Namespace::Client, "message") => self.message(sender, stanza, now, out),
            (Some(sender), Namespace::Client, "iq") => self.iq(sender, &stanza, out),
            (_, Namespace::Client, "presence") => Step::Done,
            (_, Namespace::Stream, "error") => Step::End(None),
            _ => Step::End(Some(StreamError::new("unsupported-stanza-type", "send message, iq or presence"))),
        }
    }

    fn open(&mut self, out: &mut Writer) -> Step {
        if std::mem::replace(&mut self.is_open, true) {
            return Step::End(Some(StreamError::new(
                "bad-format",
                "a new header may only follow SASL's success",
            )));
        }
        self.write_header(out);
        out.markup("<stream:features>");
        if self.sender.is_none() {
            out.open("mechanisms", Namespace::Sasl).markup("<mechanism>PLAIN</mechanism></mechanisms>");
        } else {
            out.empty("bind", Namespace::Bind).empty("session", Namespace::Session);
        }
        out.markup("</stream:features>");
        Step::Done
    }

    fn write_header(&self, out: &mut Writer) {
        out.header(DOMAIN, &hex::encode(random::<8>()));
    }

    fn authenticate(&mut self, auth: &Element, out: &mut Writer) -> Step {
        let plain =
            base64::decode(&auth.text).and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_default();
        // The authorization id comes first, and means nothing here.
        let mut parts = plain.splitn(3, '\0').skip(1);
        let (id, key) =
            (parts.next().and_then(|name| name.split('@').next()), parts.next().unwrap_or_default());
        let mut senders = self.site.settings.gcm.senders.iter();
        let sender = senders.position(|sender| Some(sender.id.as_str()) == id && sender.api_key.matches(key));
        let condition = if auth.attribute("mechanism") != Some("PLAIN") {
            "<invalid-mechanism/>"
        } else if let Some(sender) = sender {
            return Step::SignIn(sender);
        } else {
            "<not-authorized/>"
        };
        out.open("failure", Namespace::Sasl).markup(condition).markup("</failure>");
        Step::End(None)
    }

    pub fn admit(&mut self, sender: usize, out: &mut Writer) {
        (self.sender, self.is_open) = (Some(sender), false);
        out.empty("success", Namespace::Sasl);
    }

    fn iq(&self, sender: usize, iq: &Element, out: &mut Writer) -> Step {
        let (Some(kind @ ("get" | "set")), query) = (iq.attribute("type"), iq.children.first()) else {
            return Step::Done;
        };
        let (mut step, id, from) = (Step::Done, iq.attribute("id"), iq.attribute("to"));
        match query.map(|query| (query.namespace, kind, query)) {
            Some((Namespace::Bind, "set", bind)) => {
                let asked = bind.child(Namespace::Bind, "resource").map(|resource| resource.text.trim());
                let asked =
                    asked.filter(|name| (1..=RESOURCE_BYTES_MAX).contains(&name.len())).unwrap_or("rouse");
                let sender = &self.site.settings.gcm.senders[sender].id;
                let jid = format!("{sender}@{DOMAIN}/{asked}.{}", hex::encode(random::<8>()));
                out.stanza("iq", "result", id, from).open("bind", Namespace::Bind);
                out.markup("<jid>").text(&jid).markup("</jid></bind>");
                step = Step::Bound;
            }
            Some((Namespace::Ping | Namespace::Session, ..)) => {
                out.stanza("iq", "result", id, from);
            }
            Some((Namespace::Roster, "get", _)) => {
                out.stanza("iq", "result", id, from).empty("query", Namespace::Roster);
            }
            _ => {
                out.stanza("iq", "error", id, from).markup("<error code=\"503\" type=\"cancel\">");
                out.empty("service-unavailable", Namespace::StanzaErrors).markup("</error>");
            }
        }
        out.markup("</iq>");
        step
    }

    fn message(&mut self, sender: usize, stanza: Element, now: Timestamp, out: &mut Writer) -> Step {
        let Some(gcm) = stanza.child(Namespace::Gcm, "gcm") else {
            return bad_request(
                &stanza,
                "a message needs a gcm element, in the namespace google:mobile:data",
                out,
            );
        };
        let mut text = gcm.text.clone().into_bytes();
        let Some(document) = self.json.object(&mut text) else {
            // Some clients crash or hang on a stanza error, and half an emoji in the data is enough to get here.
            return match find_member(&gcm.text, "message_id") {
                Some(id) => nack(
                    find_member(&gcm.text, "to").unwrap_or_default(),
                    id,
                    &FieldError::NotJson.into(),
                    out,
                ),
                None => bad_request(&stanza, &FieldError::NotJson.to_string(), out),
            };
        };
        let fields = document.root();
        let (to, message_type) = (fields.get("to").text().unwrap_or_default(), fields.get("message_type"));
        let message_id = fields.get("message_id").text_or_number().unwrap_or_default();
        if message_type.text() == Some("ack") {
            if to.is_empty() || message_id.is_empty() {
                return nack(to, &message_id, &SendError::BadAck, out);
            }
            return Step::Acknowledge { to: to.into(), message_id: message_id.into() };
        }
        if message_id.is_empty() {
            return bad_request(&stanza, "JSON_PARSING_ERROR: Missing Required Field: message_id", out);
        }
        match self.begin(sender, fields, now) {
            Ok((sending, request)) => {
                let pending = Pending { sending, to: to.into(), message_id: message_id.into() };
                match request {
                    Some(request) => Step::Ask(request, pending),
                    None => pending.answer(None, out),
                }
            }
            Err(error) => nack(to, &message_id, &error, out),
        }
    }

    /// Parses a downstream message.
    fn begin(
        &self,
        sender: usize,
        fields: Value,
        now: Timestamp,
    ) -> Result<(Sending, Option<Request>), SendError> {
        if !fields.get("message_type").is_absent() {
            return Err(FieldError::MessageType.into());
        }
        if self.is_draining {
            return Err(SendError::Draining);
        }
        if !fields.get("registration_ids").is_absent() {
            return Err(FieldError::RegistrationIdsOverXmpp.into());
        }
        let message_id = payload::text(fields, "message_id", ID_BYTES_MAX)?;
        Sending::begin(
            &self.site,
            &self.site.settings.gcm.senders[sender],
            fields,
            message_id.as_deref(),
            now,
        )
    }

    /// Tells the sender that the server is stopping, and refuses its messages from here on.
    pub fn drain(&mut self, out: &mut Writer) {
        self.is_draining = true;
        write_json(out, |fields| {
            fields.text("message_type", "control").text("control_type", "CONNECTION_DRAINING");
        });
    }

    /// Ends the stream. An error must be inside a stream, so a header is written first if none has been.
    pub fn end(&self, error: Option<StreamError>, out: &mut Writer) {
        if !self.is_open && self.sender.is_none() {
            self.write_header(out);
        }
        out.end(error);
    }
}

impl Pending {
    /// Takes the store's reply, if it was asked.
    pub fn answer(self, reply: Option<Reply>, out: &mut Writer) -> Step {
        let Self { sending, to, message_id } = self;
        let results = sending.finish(reply).map_err(SendError::Refused);
        match results.and_then(|mut results| results.pop().unwrap_or(Err(SendError::NoTarget))) {
            Ok(sent) => {
                write_json(out, |fields| {
                    fields.text("message_type", "ack").text("from", &to).text("message_id", &message_id);
                    fields.optional("registration_id", sent.canonical.as_deref());
                });
                Step::Answered { is_ack: true }
            }
            Err(error) => nack(&to, &message_id, &error, out),
        }
    }
}

/// Finds a string member in JSON that does not parse, if it has no escapes and its name occurs only once.
fn find_member<'a>(json: &'a str, name: &str) -> Option<&'a str> {
    let quoted = format!("\"{name}\"");
    let [after] = Vec::from_iter(json.split(&quoted).skip(1).take(2))[..] else { return None };
    let (text, _) = after.trim_start().strip_prefix(':')?.trim_start().strip_prefix('"')?.split_once('"')?;
    Some(text).filter(|text| !text.is_empty() && !text.contains('\\'))
}

/// Writes a nack. Clients crash on one that lacks any of these fields.
fn nack(to: &str, message_id: &str, error: &SendError, out: &mut Writer) -> Step {
    write_json(out, |fields| {
        fields.text("message_type", "nack").text("from", to).text("message_id", message_id);
        fields.text("error", error.xmpp_code()).text("error_description", &error.to_string());
    });
    Step::Answered { is_ack: false }
}

/// Writes a stanza error, for a message that has no id by which to nack it.
fn bad_request(stanza: &Element, text: &str, out: &mut Writer) -> Step {
    out.stanza("message", "error", stanza.attribute("id"), None)
        .markup("<error code=\"400\" type=\"modify\">");
    out.empty("bad-request", Namespace::StanzaErrors).open("text", Namespace::StanzaErrors);
    out.markup("InvalidJson: ").text(text).markup("</text></error></message>");
    Step::Answered { is_ack: false }
}

fn write_json(out: &mut Writer, members: impl FnOnce(&mut Object)) {
    let mut text = Vec::with_capacity(256);
    json::write_object(&mut text, members);
    write_message(&text, out);
}

/// Wraps JSON in a stanza. Some clients take the first child for the payload, and require the prefix `data:`.
pub fn write_message(json: &[u8], out: &mut Writer) {
    out.markup("<message><data:gcm xmlns:data=\"google:mobile:data\">")
        .json(json)
        .markup("</data:gcm></message>");
}
