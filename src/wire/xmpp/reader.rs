//! Parses an XMPP stream as it arrives. quick-xml yields the complete tokens, and a stanza is built from them.

use quick_xml::XmlVersion;
use quick_xml::errors::{Error, SyntaxError};
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event as Token};
use quick_xml::name::{NamespaceResolver, ResolveResult};

use super::{Element, Event, Namespace, StreamError};

const NOT_WELL_FORMED: StreamError =
    StreamError::new("not-well-formed", "the stream is not well-formed XML in UTF-8");
const RESTRICTED: StreamError =
    StreamError::new("restricted-xml", "send no DTD, comment, processing instruction or entity of your own");
const TOO_BIG: StreamError =
    StreamError::new("policy-violation", "the stanza is over limits.xmpp_stanza, or 8 KiB before signing in");
const TOO_DEEP: StreamError =
    StreamError::new("policy-violation", "the stanza is deeper than limits.nesting");
const NO_HEADER: StreamError =
    StreamError::new("invalid-namespace", "start with a stream header, in http://etherx.jabber.org/streams");

const TOO_MANY_PARTS: StreamError =
    StreamError::new("policy-violation", "the stanza has over 256 elements and attributes");
const PARTS_MAX: usize = 256;

const CDATA: &[u8] = b"<![CDATA[";
const BYTE_ORDER_MARK: &str = "\u{feff}";

pub struct Reader {
    /// The bytes that have arrived. The code that reads the socket appends to this.
    pub input: Vec<u8>,
    /// How many bytes of `input` have been parsed.
    taken: usize,
    /// How many bytes of `input` are known to hold no `>` that ends a token still to be parsed.
    searched: usize,
    depth_max: usize,
    names: NamespaceResolver,
    /// The name of the stream's root tag, once the stream has begun.
    root: Option<String>,
    /// The elements that are still open, each with its tag's name as written.
    open: Vec<(String, Element)>,
    stanza_bytes: usize,
    /// The current stanza's elements and attributes, each of which takes many times its size in memory.
    stanza_parts: usize,
}

impl Reader {
    pub fn new(depth_max: usize) -> Self {
        let (names, open) = Default::default();
        Self {
            input: Vec::new(),
            taken: 0,
            searched: 0,
            depth_max,
            names,
            root: None,
            open,
            stanza_bytes: 0,
            stanza_parts: 0,
        }
    }

    /// The next event, or `None` if that needs more input. A stanza over `bytes_max` is an error.
    pub fn next(&mut self, bytes_max: usize) -> Result<Option<Event>, StreamError> {
        let input = std::mem::take(&mut self.input);
        let event = self.read(&input, bytes_max);
        self.input = input;
        if event == Ok(None) {
            self.input.drain(..std::mem::take(&mut self.taken));
            self.searched = self.input.len();
            if self.stanza_bytes + self.input.len() > bytes_max {
                return Err(TOO_BIG);
            }
        }
        event
    }

    fn read(&mut self, input: &[u8], bytes_max: usize) -> Result<Option<Event>, StreamError> {
        // Parse only up to the last `>`: every stanza ends with one, and cutting there splits no UTF-8 character.
        let whole = memchr::memrchr(b'>', &input[self.searched..]).map_or(0, |at| self.searched + at + 1);
        loop {
            self.skip_to_token(&input[self.taken..])?;
            let Some(text) = input.get(self.taken..whole).filter(|text| !text.is_empty()) else {
                return Ok(None);
            };
            let mut tokens = quick_xml::Reader::from_reader(text);
            tokens.config_mut().allow_unmatched_ends = true;
            let token = match tokens.read_event() {
                Ok(token) => token,
                Err(Error::Syntax(unclosed)) if unclosed != SyntaxError::InvalidBangMarkup => {
                    return Ok(None);
                }
                Err(_) => return Err(NOT_WELL_FORMED),
            };
            let size = tokens.buffer_position() as usize;
            self.taken += size;
            self.stanza_bytes += size;
            if self.stanza_bytes > bytes_max {
                return Err(TOO_BIG);
            }
            let event = self.on_token(token)?;
            if self.open.is_empty() {
                (self.stanza_bytes, self.stanza_parts) = (0, 0);
            }
            if event.is_some() {
                return Ok(event);
            }
        }
    }

    /// Skips whitespace keep-alives and byte-order marks, and refuses at once input that can only become an error.
    fn skip_to_token(&mut self, mut rest: &[u8]) -> Result<(), StreamError> {
        let (before, is_between_stanzas) = (rest.len(), self.open.is_empty());
        loop {
            rest = if is_between_stanzas { rest.trim_ascii_start() } else { rest };
            // quick-xml would drop a byte-order mark at the start of its input, even one that is part of the text.
            let Some(after) = rest.strip_prefix(BYTE_ORDER_MARK.as_bytes()) else { break };
            self.add_text(BYTE_ORDER_MARK)?;
            self.stanza_bytes += BYTE_ORDER_MARK.len();
            rest = after;
        }
        if is_between_stanzas && !(rest.starts_with(b"<") || BYTE_ORDER_MARK.as_bytes().starts_with(rest)) {
            return Err(NOT_WELL_FORMED);
        }
        self.taken += before - rest.len();
        let is_restricted =
            rest.starts_with(b"<!") && !CDATA.starts_with(&rest[..rest.len().min(CDATA.len())]);
        if is_restricted { Err(RESTRICTED) } else { Ok(()) }
    }

    fn on_token(&mut self, token: Token) -> Result<Option<Event>, StreamError> {
        match token {
            Token::Start(tag) => self.start(&tag),
            // The GCM specification shows a self-closing stream header, so that counts as an open one.
            Token::Empty(tag) => match self.start(&tag)? {
                None => self.end(tag.name().into_inner()),
                header => Ok(header),
            },
            Token::End(tag) => self.end(tag.name().into_inner()),
            Token::Decl(_) if self.open.is_empty() => Ok(None),
            Token::Text(text) if !self.open.is_empty() => self.add_text(&text).map(|()| None),
            Token::CData(text) if !self.open.is_empty() => self.add_text(&text).map(|()| None),
            Token::GeneralRef(name) => self.add_reference(&name).map(|()| None),
            Token::Comment(_) | Token::PI(_) | Token::DocType(_) => Err(RESTRICTED),
            _ => Err(NOT_WELL_FORMED),
        }
    }

    fn start(&mut self, tag: &BytesStart) -> Result<Option<Event>, StreamError> {
        if self.open.len() >= self.depth_max {
            return Err(TOO_DEEP);
        }
        self.stanza_parts += 1 + tag.attributes().with_checks(false).take(PARTS_MAX).count();
        if self.stanza_parts > PARTS_MAX {
            return Err(TOO_MANY_PARTS);
        }
        let element = self.element(tag)?;
        let written = tag.name().into_inner().to_owned();
        if self.open.is_empty() && (element.namespace, element.name.as_str()) == (Namespace::Stream, "stream")
        {
            self.names = NamespaceResolver::default();
            self.names.push(tag).map_err(|_| NOT_WELL_FORMED)?;
            self.root = Some(written);
            return Ok(Some(Event::Header));
        }
        if self.root.is_none() {
            return Err(NO_HEADER);
        }
        self.open.push((written, element));
        Ok(None)
    }

    fn element(&mut self, tag: &BytesStart) -> Result<Element, StreamError> {
        self.names.push(tag).map_err(|_| NOT_WELL_FORMED)?;
        let (namespace, name) = self.names.resolve_element(tag.name());
        let namespace = match namespace {
            ResolveResult::Bound(uri) => Namespace::of(uri.into_inner()),
            ResolveResult::Unbound => Namespace::Client,
            ResolveResult::Unknown(_) => return Err(NOT_WELL_FORMED),
        };
        let mut attributes = Vec::new();
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|_| NOT_WELL_FORMED)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| NOT_WELL_FORMED)?;
            if attribute.value.contains('<') || !is_name(attribute.key.into_inner()) || !is_text(&value) {
                return Err(NOT_WELL_FORMED);
            } else if attribute.key.as_namespace_binding().is_none() {
                attributes.push((attribute.key.into_inner().into(), value.into()));
            }
        }
        let name = Some(name.into_inner()).filter(|name| is_name(name)).ok_or(NOT_WELL_FORMED)?.into();
        Ok(Element { namespace, name, attributes, children: Vec::new(), text: String::new() })
    }

    fn end(&mut self, tag: &str) -> Result<Option<Event>, StreamError> {
        self.names.pop();
        match (self.open.pop(), self.open.last_mut()) {
            (None, _) if self.root.as_deref() == Some(tag) => Ok(Some(Event::End)),
            (Some((started, stanza)), None) if started == tag => Ok(Some(Event::Stanza(stanza))),
            (Some((started, child)), Some((_, parent))) if started == tag => {
                parent.children.push(child);
                Ok(None)
            }
            _ => Err(NOT_WELL_FORMED),
        }
    }

    fn add_reference(&mut self, name: &BytesRef) -> Result<(), StreamError> {
        match name.resolve_char_ref().map_err(|_| NOT_WELL_FORMED)? {
            Some(character) => self.add_text(character.encode_utf8(&mut [0; 4])),
            None => self.add_text(resolve_xml_entity(name).ok_or(RESTRICTED)?),
        }
    }

    /// Outside a stanza there is only ever a byte-order mark to add, which is dropped.
    fn add_text(&mut self, text: &str) -> Result<(), StreamError> {
        if let Some((_, element)) = self.open.last_mut() {
            element.text.push_str(text);
        }
        if is_text(text) { Ok(()) } else { Err(NOT_WELL_FORMED) }
    }
}

/// Whether XML allows all these characters. quick-xml does not check, and what is read here may be written back.
fn is_text(text: &str) -> bool {
    text.chars().all(|character| matches!(character, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..))
}

fn is_name(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte) || byte > 127)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HEADER: &str = "<s:stream xmlns='jabber:client' xmlns:s='http://etherx.jabber.org/streams'>";

    fn read(input: &[u8], piece_bytes: usize) -> (Vec<Event>, Option<&'static str>) {
        let (mut reader, mut events) = (Reader::new(4), Vec::new());
        for piece in input.chunks(piece_bytes) {
            reader.input.extend_from_slice(piece);
            loop {
                match reader.next(400) {
                    Ok(Some(event)) => events.push(event),
                    Ok(None) => break,
                    Err(error) => return (events, Some(error.condition)),
                }
            }
        }
        (events, None)
    }

    #[test]
    fn a_stream_reads_the_same_in_pieces_of_any_size() {
        let text = format!(
            "\u{feff}<?xml version='1.0'?>\n{HEADER} \u{feff}<?xml version='1.0'?>{}\r\n<message id='a>&amp;b'>\
             <d:gcm xmlns:d='google:mobile:data'>\u{feff}é>&lt;&#x1F600;<![CDATA[<&]]>]</d:gcm><x/></message> </s:stream>",
            HEADER.replace('>', "/>")
        );
        for piece_bytes in 1..=text.len() {
            let (events, None) = read(text.as_bytes(), piece_bytes) else { panic!("{piece_bytes}") };
            let [Event::Header, Event::Header, Event::Stanza(message), Event::End] = &events[..] else {
                panic!("{events:?}")
            };
            assert_eq!((message.namespace, message.attribute("id")), (Namespace::Client, Some("a>&b")));
            assert_eq!(message.child(Namespace::Gcm, "gcm").unwrap().text, "\u{feff}é><😀<&]");
        }
    }

    #[test]
    fn what_is_not_xmpp_is_refused_by_name() {
        for (text, condition) in [
            ("text", "not-well-formed"),
            ("<a></b>", "not-well-formed"),
            ("</a>", "not-well-formed"),
            ("<>", "not-well-formed"),
            ("<a b=c/>", "not-well-formed"),
            ("<a b='1' b='2'/>", "not-well-formed"),
            ("<a b='&#1;'/>", "not-well-formed"),
            ("<a>\u{1}</a>", "not-well-formed"),
            ("<a>&#xFFFF;</a>", "not-well-formed"),
            ("<a>& </a>", "not-well-formed"),
            ("<p:a/>", "not-well-formed"),
            ("<!DOCTYPE a [", "restricted-xml"),
            ("<a><!-- -->", "restricted-xml"),
            ("<?php ?>", "restricted-xml"),
            ("<a>&own;</a>", "restricted-xml"),
            ("<a><a><a><a><a>", "policy-violation"),
            (&format!("<a>{}", "x".repeat(398)), "policy-violation"),
            (&format!("<a b='{}", ">".repeat(400)), "policy-violation"),
        ] {
            for piece_bytes in [1, 1000] {
                assert_eq!(
                    read(format!("{HEADER}{text}").as_bytes(), piece_bytes).1,
                    Some(condition),
                    "{text}"
                );
            }
        }
        assert_eq!(read(b"<message/>", 1).1, Some("invalid-namespace"));
        let fits = format!("{HEADER}{}<a><a><a><a>{}</a></a></a></a>", " ".repeat(999), "x".repeat(372));
        assert_eq!(read(fits.as_bytes(), 1).0.len(), 2);
    }

    proptest! {
        #[test]
        fn any_input_gives_the_same_stanzas_whole_or_byte_by_byte(
            text in r"(<a>|</a>|<a/>|<b c='|'|<|>|/|&|amp;|#|<!\[CDATA\[|\]\]>|<\?|\?>| |é|\u{feff}|\x00){0,24}"
        ) {
            let input = format!("{HEADER}{text}");
            let [whole, bytewise] = [1000, 1].map(|size| read(input.as_bytes(), size));
            prop_assert_eq!(whole.0, bytewise.0);
        }
    }
}
