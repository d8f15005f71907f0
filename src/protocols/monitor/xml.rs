//! The XML that monitors need: a reader for one flat element, and a writer of escaped text.

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

/// The name and text of each element in a `<Monitor>`.
pub type Fields = Vec<(String, String)>;

#[derive(Debug, thiserror::Error)]
pub enum XmlError {
    #[error("the body is not UTF-8")]
    NotUtf8,
    #[error("{field}: write plain text, with &amp; for & and &lt; for <, and close it")]
    NotText { field: String },
    #[error("the body must be one well-formed <Monitor> element, with no DOCTYPE")]
    NotMonitor,
}

/// Parses a `<Monitor>` element. A DOCTYPE is refused, so no entity can expand or refer to an outside resource.
pub fn read_fields(body: &[u8]) -> Result<Fields, XmlError> {
    let body = str::from_utf8(body).map_err(|_| XmlError::NotUtf8)?;
    let mut reader = Reader::from_str(body);
    reader.config_mut().expand_empty_elements = true;
    let (mut fields, mut depth, mut is_closed) = (Fields::new(), 0, false);
    loop {
        let field = if depth == 2 { fields.last_mut() } else { None };
        let not_text = |name: &str| XmlError::NotText { field: name.into() };
        match (reader.read_event(), field) {
            (Ok(Event::Comment(_) | Event::Decl(_) | Event::PI(_)), _) => {}
            (Ok(Event::End(_)), _) if depth > 0 => (depth, is_closed) = (depth - 1, depth == 1),
            (Ok(Event::Text(text)), Some((_, value))) => value.push_str(&text.xml10_content()),
            (Ok(Event::CData(text)), Some((_, value))) => value.push_str(&text.xml10_content()),
            (Ok(Event::GeneralRef(entity)), Some((name, value))) => {
                value.push_str(&unescape(&format!("&{};", &*entity)).map_err(|_| not_text(name))?);
            }
            (_, Some((name, _))) => return Err(not_text(name)),
            (Ok(Event::Text(text)), None) if text.trim().is_empty() => {}
            (Ok(Event::Start(tag)), None) if depth == 1 => {
                fields.push((tag.local_name().as_ref().into(), String::new()));
                depth = 2;
            }
            (Ok(Event::Start(tag)), None) if !is_closed && tag.local_name().as_ref() == "Monitor" => {
                depth = 1
            }
            (Ok(Event::Eof), None) if is_closed => return Ok(fields),
            _ => return Err(XmlError::NotMonitor),
        }
    }
}

/// Appends `<name>`, what `inside` writes, and `</name>`.
pub fn write_element(out: &mut Vec<u8>, name: &str, inside: impl FnOnce(&mut Vec<u8>)) {
    for part in ["<", name, ">"] {
        out.extend_from_slice(part.as_bytes());
    }
    inside(out);
    for part in ["</", name, ">"] {
        out.extend_from_slice(part.as_bytes());
    }
}

pub fn write_field(out: &mut Vec<u8>, name: &str, text: &str) {
    write_element(out, name, |out| write_escaped(out, text));
}

/// Appends `text` with XML's escapes. A character that XML 1.0 cannot hold, even as a reference, becomes U+FFFD.
pub fn write_escaped(out: &mut Vec<u8>, text: &str) {
    let mut written = 0;
    for (at, character) in text.char_indices() {
        let escape = match character {
            '&' => "&amp;",
            '<' => "&lt;",
            '>' => "&gt;",
            '"' => "&quot;",
            // A parser would turn a bare carriage return into a line feed.
            '\r' => "&#13;",
            '\t' | '\n' => continue,
            ..' ' | '\u{fffe}' | '\u{ffff}' => "\u{fffd}",
            _ => continue,
        };
        out.extend_from_slice(&text.as_bytes()[written..at]);
        out.extend_from_slice(escape.as_bytes());
        written = at + character.len_utf8();
    }
    out.extend_from_slice(&text.as_bytes()[written..]);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_byte_order_mark_a_declaration_comments_and_cdata_are_read() {
        let body = "\u{feff}<?xml version='1.0'?>\r\n<Monitor xmlns='x'><!-- c -->\n \
            <a>1&#x41;<![CDATA[<&]]></a><b/></Monitor>\n";
        assert_eq!(
            read_fields(body.as_bytes()).unwrap(),
            [("a".into(), "1A<&".into()), ("b".into(), "".into())]
        );
    }

    #[test]
    fn anything_but_one_flat_element_is_refused() {
        for inside in ["<b/>", "x&y", "&own;", "&#0;", "</b>"] {
            let error = read_fields(format!("<Monitor><a>{inside}</a></Monitor>").as_bytes()).unwrap_err();
            assert!(error.to_string().starts_with("a: "), "{inside}: {error}");
        }
        for body in [
            "",
            "{}",
            "<Other/>",
            "<Monitor>",
            "<Monitor/><Monitor/>",
            "<Monitor>x</Monitor>",
            "<!DOCTYPE x><Monitor/>",
        ] {
            assert!(read_fields(body.as_bytes()).unwrap_err().to_string().contains("<Monitor>"), "{body}");
        }
    }

    proptest! {
        #[test]
        fn text_survives_but_for_what_xml_cannot_hold(text in r#"(\PC|[\x00-\x1f<>&"'\]\x{fffe}\x{ffff}]){0,40}"#) {
            let mut out = Vec::new();
            write_element(&mut out, "Monitor", |out| write_field(out, "a", &text));
            let is_illegal =
                |found: char| found < ' ' && !"\t\n\r".contains(found) || "\u{fffe}\u{ffff}".contains(found);
            prop_assert_eq!(read_fields(&out).unwrap(), [("a".into(), text.replace(is_illegal, "\u{fffd}"))]);
        }

        #[test]
        fn any_markup_is_read_or_refused(
            body in r"(</?Monitor>|</?a/?>|<!\[CDATA\[|\]\]>|<!--|-->|<\?|&#?x?|[<>;1é ]){0,12}",
        ) {
            prop_assert!(read_fields(body.as_bytes()).is_err() || body.contains("</Monitor>"));
        }
    }
}
