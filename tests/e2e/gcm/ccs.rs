//! A sender's XMPP connection, which sends exactly the text that it is given.

use std::io::{BufRead, BufReader, Read};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::harness::{Server, Stream};

/// As the specification prints it.
pub const HEADER: &str = "<stream:stream to=\"gcm.googleapis.com\" \n version=\"1.0\" xmlns=\"jabber:client\" \n \
                          xmlns:stream=\"http://etherx.jabber.org/streams\"/>";

pub struct Ccs(BufReader<Box<dyn Stream>>);

impl Ccs {
    pub fn connect(server: &Server) -> Self {
        Self(BufReader::new(server.connect_to(server.logged_address("XMPP on tls://").unwrap())))
    }

    /// Sends a header, and returns the features.
    pub fn open(&mut self) -> String {
        self.send(HEADER).until("</stream:features>")
    }

    pub fn authenticate(&mut self, plain: &str) -> &mut Self {
        let text = STANDARD.encode(plain);
        let (start, end) = text.split_at(text.len() / 2);
        self.send(&format!(
            "<auth mechanism='PLAIN'\nxmlns='urn:ietf:params:xml:ns:xmpp-sasl'>{start}\n {end}</auth>"
        ))
    }

    /// Signed in, with no new stream yet.
    pub fn authenticated(server: &Server, sender: &str) -> Self {
        let mut ccs = Self::connect(server);
        ccs.open();
        let answer =
            ccs.authenticate(&format!("ignored\0{sender}@gcm.googleapis.com\0key-{sender}")).until(">");
        assert_eq!(answer, "<success xmlns=\"urn:ietf:params:xml:ns:xmpp-sasl\"/>");
        ccs
    }

    pub fn new(server: &Server, sender: &str) -> Self {
        let mut ccs = Self::authenticated(server, sender);
        ccs.open();
        ccs.iq("set", "<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/>");
        ccs
    }

    pub fn send(&mut self, text: &str) -> &mut Self {
        self.0.get_mut().write_all(text.as_bytes()).and_then(|()| self.0.get_mut().flush()).unwrap();
        self
    }

    #[track_caller]
    pub fn until(&mut self, end: &str) -> String {
        let mut text = Vec::new();
        while !text.ends_with(end.as_bytes()) {
            let size = self.0.read_until(b'>', &mut text).unwrap();
            assert!(size > 0, "closed after {}", String::from_utf8_lossy(&text));
        }
        String::from_utf8(text).unwrap()
    }

    #[track_caller]
    pub fn iq(&mut self, kind: &str, query: &str) -> String {
        self.send(&format!("<iq type='{kind}' id='q'>{query}</iq>")).until("</iq>")
    }

    /// Shows that all it has sent has been read, and that nothing was on its way.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        assert_eq!(self.iq("get", "<ping xmlns='urn:xmpp:ping'/>"), "<iq type=\"result\" id=\"q\"></iq>");
    }

    pub fn stanza(json: &str) -> String {
        format!(
            "<message id='s&lt;'><gcm xmlns='google:mobile:data'>\n{}\n</gcm></message>",
            quick_xml::escape::escape(json)
        )
    }

    pub fn tell(&mut self, json: Value) -> &mut Self {
        self.send(&Self::stanza(&json.to_string()))
    }

    #[track_caller]
    pub fn message(&mut self) -> Value {
        let text = self.until("</message>");
        let json = text.strip_prefix("<message><data:gcm xmlns:data=\"google:mobile:data\">");
        let json = json.and_then(|rest| rest.strip_suffix("</data:gcm></message>")).expect(&text);
        assert!(!json.contains(['<', '\u{ffff}']), "{json}");
        serde_json::from_str(&quick_xml::escape::unescape(json).unwrap()).unwrap()
    }

    pub fn acknowledge(&mut self, message: &Value) {
        self.tell(json!({"message_type": "ack", "to": message["from"], "message_id": message["message_id"]}));
    }

    /// All that comes before the server closes in good order.
    pub fn rest(&mut self) -> String {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        assert!(text.ends_with("</stream:stream>"), "{text}");
        text
    }
}
