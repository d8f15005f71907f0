//! Writes an XMPP stream. Only `'static` strings go out as markup, so everything from a client is escaped.

use quick_xml::escape::{escape, partial_escape};

use super::{Namespace, StreamError};

#[derive(Default)]
pub struct Writer {
    /// The bytes still to be sent. The code that writes the socket drains this.
    pub output: Vec<u8>,
}

impl Writer {
    pub fn markup(&mut self, markup: &'static str) -> &mut Self {
        self.output.extend_from_slice(markup.as_bytes());
        self
    }

    /// Writes escaped text. It must hold only characters that XML allows, as everything from the reader does.
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.output.extend_from_slice(escape(text).as_bytes());
        self
    }

    /// Writes JSON as an element's text. JSON has escaped its control characters, but XML also forbids U+FFFE and
    /// U+FFFF, so those get JSON escapes here.
    pub fn json(&mut self, json: &[u8]) -> &mut Self {
        let mut text = partial_escape(String::from_utf8_lossy(json));
        if !text.is_ascii() {
            text = text.replace('\u{fffe}', r"\ufffe").replace('\u{ffff}', r"\uffff").into();
        }
        self.output.extend_from_slice(text.as_bytes());
        self
    }

    fn attribute(&mut self, name: &'static str, value: Option<&str>) -> &mut Self {
        match value {
            Some(value) => self.markup(" ").markup(name).markup("=\"").text(value).markup("\""),
            None => self,
        }
    }

    pub fn open(&mut self, name: &'static str, namespace: Namespace) -> &mut Self {
        self.markup("<").markup(name).attribute("xmlns", Some(namespace.uri())).markup(">")
    }

    pub fn empty(&mut self, name: &'static str, namespace: Namespace) -> &mut Self {
        self.markup("<").markup(name).attribute("xmlns", Some(namespace.uri())).markup("/>")
    }

    /// Opens the answer to a stanza.
    pub fn stanza(
        &mut self,
        name: &'static str,
        kind: &'static str,
        id: Option<&str>,
        from: Option<&str>,
    ) -> &mut Self {
        self.markup("<")
            .markup(name)
            .attribute("type", Some(kind))
            .attribute("id", id)
            .attribute("from", from)
            .markup(">")
    }

    pub fn header(&mut self, from: &str, id: &str) {
        self.markup("<stream:stream").attribute("from", Some(from)).attribute("id", Some(id));
        self.attribute("version", Some("1.0")).attribute("xmlns:stream", Some(Namespace::Stream.uri()));
        self.attribute("xmlns", Some(Namespace::Client.uri())).markup(">");
    }

    pub fn end(&mut self, error: Option<StreamError>) {
        if let Some(StreamError { condition, text }) = error {
            self.markup("<stream:error>").empty(condition, Namespace::StreamErrors);
            self.open("text", Namespace::StreamErrors).text(text).markup("</text></stream:error>");
        }
        self.markup("</stream:stream>");
    }
}
