//! Reads JSON in place with simd-json, and writes it straight into an output buffer.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use simd_json::prelude::ValueAsScalar;
use simd_json::{BorrowedValue, Buffers, Node, StaticNode, Tape};

/// The parser's buffers are kept for input up to this size, and freed after anything larger.
const KEPT_BYTES: usize = 8 * 1024;

/// A JSON parser. Each thread has its own, since it owns the working memory.
pub struct Parser {
    buffers: Buffers,
    depth_max: usize,
}

impl Parser {
    pub fn new(depth_max: usize) -> Self {
        Self { buffers: Buffers::with_max_depth(0, depth_max), depth_max }
    }

    /// Parses a JSON object, overwriting `text` as it undoes escapes.
    pub fn object<'a>(&mut self, text: &'a mut [u8]) -> Option<Document<'a>> {
        self.parse(text).filter(|document| document.root().is_object())
    }

    /// Parses a JSON array, overwriting `text` as it undoes escapes.
    pub fn array<'a>(&mut self, text: &'a mut [u8]) -> Option<Document<'a>> {
        self.parse(text).filter(|document| document.root().is_array())
    }

    fn parse<'a>(&mut self, text: &'a mut [u8]) -> Option<Document<'a>> {
        let oversized = text.len() > KEPT_BYTES;
        let tape = simd_json::to_tape_with_buffers(text, &mut self.buffers);
        if oversized {
            *self = Self::new(self.depth_max);
        }
        tape.ok().map(Document)
    }
}

pub struct Document<'a>(Tape<'a>);

impl Document<'_> {
    pub fn root(&self) -> Value<'_> {
        Value(&self.0.0)
    }
}

/// A value, or the absence of one. Looking inside anything but an object finds nothing.
#[derive(Clone, Copy)]
pub struct Value<'a>(&'a [Node<'a>]);

impl<'a> Value<'a> {
    /// The member `name`. If it is repeated, the last one counts, as in JavaScript.
    pub fn get(self, name: &str) -> Self {
        self.members().filter(|(key, _)| *key == name).last().map_or(Self(&[]), |(_, value)| value)
    }

    pub fn members(self) -> impl Iterator<Item = (&'a str, Self)> {
        let mut children = Self::siblings(match self.0 {
            [Node::Object { .. }, inside @ ..] => inside,
            _ => &[],
        });
        std::iter::from_fn(move || Some((children.next()?.text()?, children.next()?)))
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        Self::siblings(match self.0 {
            [Node::Array { .. }, inside @ ..] => inside,
            _ => &[],
        })
    }

    /// Splits a run of tape nodes into values. A container's `count` is the number of nodes inside it.
    fn siblings(mut nodes: &'a [Node<'a>]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let inside = match nodes.first()? {
                Node::Object { count, .. } | Node::Array { count, .. } => *count,
                _ => 0,
            };
            nodes.split_off(..=inside).map(Self)
        })
    }

    /// Whether this is missing or `null`.
    pub fn is_absent(self) -> bool {
        matches!(self.0, [] | [Node::Static(StaticNode::Null)])
    }

    pub fn is_container(self) -> bool {
        matches!(self.0, [Node::Object { .. } | Node::Array { .. }, ..])
    }

    pub fn is_array(self) -> bool {
        matches!(self.0, [Node::Array { .. }, ..])
    }

    pub fn is_object(self) -> bool {
        matches!(self.0, [Node::Object { .. }, ..])
    }

    pub fn is_true(self) -> bool {
        matches!(self.0, [Node::Static(StaticNode::Bool(true))])
    }

    /// The value, if it is an integer of 0 or more.
    pub fn whole(self) -> Option<u64> {
        match self.0 {
            [Node::Static(number)] => number.as_u64(),
            _ => None,
        }
    }

    pub fn text(self) -> Option<&'a str> {
        match self.0 {
            [Node::String(text)] => Some(text),
            _ => None,
        }
    }

    pub fn number(self) -> Option<f64> {
        match self.0 {
            [Node::Static(number)] => number.cast_f64(),
            _ => None,
        }
    }

    /// A string, or a number as a string, since clients send either where the other is expected.
    pub fn text_or_number(self) -> Option<Cow<'a, str>> {
        match self.0 {
            [Node::Static(StaticNode::Null | StaticNode::Bool(_))] => None,
            [Node::Static(number)] => Some(number.to_string().into()),
            _ => self.text().map(Cow::from),
        }
    }

    /// A string as it is, and anything else as its JSON text.
    pub fn to_text(self) -> Cow<'a, str> {
        self.text().map(Cow::from).unwrap_or_else(|| {
            let mut text = Vec::new();
            self.write(&mut text);
            String::from_utf8(text).unwrap_or_default().into()
        })
    }

    /// Writes the value as JSON. The recursion is safe, since the parser has bounded the depth.
    fn write(self, out: &mut Vec<u8>) {
        match self.0 {
            [] => out.extend_from_slice(b"null"),
            [Node::String(text), ..] => write_text(out, text),
            [Node::Static(scalar), ..] => _ = simd_json::to_writer(out, &BorrowedValue::Static(*scalar)),
            [Node::Array { .. }, ..] => write_array(out, self.items(), |out, item| item.write(out)),
            [Node::Object { .. }, ..] => write_object(out, |object| {
                for (name, value) in self.members() {
                    value.write(object.escaped_name(name));
                }
            }),
        }
    }
}

/// Writes one object's members. A `'static` name is written without escaping.
pub struct Object<'a> {
    out: &'a mut Vec<u8>,
    empty: bool,
}

/// Appends an object to `out`.
pub fn write_object(out: &mut Vec<u8>, members: impl FnOnce(&mut Object)) {
    out.push(b'{');
    members(&mut Object { out, empty: true });
    out.push(b'}');
}

// Writing to a `Vec` cannot fail, so the results of the writers below are dropped.
impl Object<'_> {
    fn separate(&mut self) {
        if !std::mem::take(&mut self.empty) {
            self.out.push(b',');
        }
    }

    fn name(&mut self, name: &'static str) -> &mut Vec<u8> {
        self.separate();
        self.out.push(b'"');
        self.out.extend_from_slice(name.as_bytes());
        self.out.extend_from_slice(b"\":");
        self.out
    }

    pub fn text(&mut self, name: &'static str, text: &str) -> &mut Self {
        write_text(self.name(name), text);
        self
    }

    fn escaped_name(&mut self, name: &str) -> &mut Vec<u8> {
        self.separate();
        write_text(self.out, name);
        self.out.push(b':');
        self.out
    }

    /// A string member whose name comes from input, and so is escaped.
    pub fn entry(&mut self, name: &str, text: &str) -> &mut Self {
        write_text(self.escaped_name(name), text);
        self
    }

    /// Leaves the member out if there is no text.
    pub fn optional(&mut self, name: &'static str, text: Option<&str>) -> &mut Self {
        if let Some(text) = text {
            write_text(self.name(name), text);
        }
        self
    }

    /// Writes `null` where [`Self::optional`] would leave the member out.
    pub fn nullable(&mut self, name: &'static str, text: Option<&str>) -> &mut Self {
        match text {
            Some(text) => self.text(name, text),
            None => self.null(name),
        }
    }

    pub fn null(&mut self, name: &'static str) -> &mut Self {
        self.name(name).extend_from_slice(b"null");
        self
    }

    pub fn boolean(&mut self, name: &'static str, value: bool) -> &mut Self {
        self.name(name).extend_from_slice(if value { b"true" } else { b"false" });
        self
    }

    /// A string member that is written without escaping. The server must have made the text, such as an id in hex.
    pub fn plain(&mut self, name: &'static str, text: impl Display) -> &mut Self {
        write_plain(self.name(name), text);
        self
    }

    /// A string member that holds `bytes` in unpadded base64url.
    pub fn base64url(&mut self, name: &'static str, bytes: &[u8]) -> &mut Self {
        let out = self.name(name);
        let start = out.len() + 1;
        out.resize(start + (4 * bytes.len()).div_ceil(3) + 1, b'"');
        _ = URL_SAFE_NO_PAD.encode_slice(bytes, &mut out[start..]);
        self
    }

    pub fn number(&mut self, name: &'static str, number: impl itoa::Integer) -> &mut Self {
        self.name(name).extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self
    }

    /// Copies a string, number, boolean or `null`, keeping its type. An array, an object or a missing value is left
    /// out.
    pub fn scalar(&mut self, name: &'static str, value: Value) -> &mut Self {
        if value.0.is_empty() || value.is_container() { self } else { self.copy(name, value) }
    }

    pub fn copy(&mut self, name: &'static str, value: Value) -> &mut Self {
        value.write(self.name(name));
        self
    }

    pub fn object(&mut self, name: &'static str, members: impl FnOnce(&mut Object)) -> &mut Self {
        write_object(self.name(name), members);
        self
    }

    pub fn array<T>(
        &mut self,
        name: &'static str,
        items: impl IntoIterator<Item = T>,
        write: impl FnMut(&mut Vec<u8>, T),
    ) -> &mut Self {
        write_array(self.name(name), items, write);
        self
    }

    /// Adds the members of an object that [`write_object`] wrote earlier.
    pub fn splice(&mut self, object: &[u8]) -> &mut Self {
        if let [b'{', members @ .., b'}'] = object
            && !members.is_empty()
        {
            self.separate();
            self.out.extend_from_slice(members);
        }
        self
    }
}

fn write_array<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write(out, item);
    }
    out.push(b']');
}

/// Appends `text` as a JSON string.
pub fn write_text(out: &mut Vec<u8>, text: &str) {
    _ = simd_json::to_writer(out, text);
}

/// Appends a JSON string without escaping. The server must have made the text.
pub fn write_plain(out: &mut Vec<u8>, text: impl Display) {
    _ = write!(out, "\"{text}\"");
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parses(text: &str) -> bool {
        Parser::new(64).object(&mut text.as_bytes().to_vec()).is_some()
    }

    #[test]
    fn nesting_is_bounded() {
        let nested = |depth: usize| format!("{{\"a\":{}1{}}}", "[".repeat(depth - 1), "]".repeat(depth - 1));
        assert!(parses(&nested(64)));
        assert!(!parses(&nested(65)));
        assert!(!parses(&nested(100_000)));
    }

    #[test]
    fn only_one_whole_object_parses() {
        for text in ["", "[]", "7", "\"a\"", "{", "{}{}", "{} x", "{\"a\":}", "{\"a\":\"\n\"}", "{\"a\":1,}"]
        {
            assert!(!parses(text), "{text}");
        }
    }

    #[test]
    fn half_a_surrogate_pair_does_not_parse() {
        for escape in [r"\ud800", r"\udc00", r"\ud800x", r"\ud800\u0041", r"\udbff\ud800"] {
            assert!(!parses(&format!("{{\"a\":\"{escape}\"}}")), "{escape}");
        }
    }

    #[test]
    fn members_are_found_past_nested_values() {
        let mut text = br#"{"a":[1,{"b":2},[]],"c":{},"b":"first","d":{"e":7},"b":"last"}"#.to_vec();
        let document = Parser::new(64).object(&mut text).unwrap();
        assert_eq!(document.root().get("b").text(), Some("last"));
        assert_eq!(document.root().get("d").get("e").text_or_number().unwrap(), "7");
        assert!(document.root().get("a").get("b").is_absent());
    }

    proptest! {
        #[test]
        fn scalars_are_copied_unchanged(text in any::<String>(), control in "[\\x00-\\x1f\"\\\\]{0,40}", number in any::<i64>()) {
            let sent = serde_json::json!({"a": text + &control, "b": number, "c": 0.25, "d": true});
            let mut bytes = serde_json::to_vec(&sent).unwrap();
            let document = Parser::new(64).object(&mut bytes).unwrap();
            let mut copy = Vec::new();
            write_object(&mut copy, |object| {
                for name in ["a", "b", "c", "d", "missing"] {
                    object.scalar(name, document.root().get(name));
                }
            });
            prop_assert_eq!(serde_json::from_slice::<serde_json::Value>(&copy).unwrap(), sent);
        }
    }
}
