//! The server's side of an XMPP stream (RFC 6120): bytes in, stanzas out.

mod reader;
mod writer;

pub use reader::Reader;
pub use writer::Writer;

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// A stream header, which begins the stream or restarts it.
    Header,
    Stanza(Element),
    End,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Element {
    pub namespace: Namespace,
    pub name: String,
    attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    /// All the text directly inside the element.
    pub text: String,
}

impl Element {
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn child(&self, namespace: Namespace, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.namespace == namespace && child.name == name)
    }
}

/// The XML namespaces that the server knows. An element keeps no copy of any other URI, which a client could make
/// as long as a stanza and then give to thousands of children.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Namespace {
    Client,
    Gcm,
    Stream,
    Sasl,
    Bind,
    Session,
    Ping,
    Roster,
    StanzaErrors,
    StreamErrors,
    Other,
}

impl Namespace {
    /// In the order of the variants.
    const URIS: [(Self, &str); 10] = [
        (Self::Client, "jabber:client"),
        (Self::Gcm, "google:mobile:data"),
        (Self::Stream, "http://etherx.jabber.org/streams"),
        (Self::Sasl, "urn:ietf:params:xml:ns:xmpp-sasl"),
        (Self::Bind, "urn:ietf:params:xml:ns:xmpp-bind"),
        (Self::Session, "urn:ietf:params:xml:ns:xmpp-session"),
        (Self::Ping, "urn:xmpp:ping"),
        (Self::Roster, "jabber:iq:roster"),
        (Self::StanzaErrors, "urn:ietf:params:xml:ns:xmpp-stanzas"),
        (Self::StreamErrors, "urn:ietf:params:xml:ns:xmpp-streams"),
    ];

    fn of(uri: &str) -> Self {
        Self::URIS.iter().find(|(_, known)| *known == uri).map_or(Self::Other, |(namespace, _)| *namespace)
    }

    fn uri(self) -> &'static str {
        Self::URIS.get(self as usize).map_or("", |(_, uri)| uri)
    }
}

/// A stream error, which ends the stream: one of the RFC's conditions, and a description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamError {
    pub condition: &'static str,
    pub text: &'static str,
}

impl StreamError {
    pub const fn new(condition: &'static str, text: &'static str) -> Self {
        Self { condition, text }
    }
}
