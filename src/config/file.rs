//! Reads a settings file as any editor saves it, and notes the line of each value.

use config::ValueKind;
use toml::de::{DeTable, DeValue};

use super::address;
use super::given::{Given, Origin};
use super::schema::{Kind, Shape};

/// What web pages and word processors put in pasted text, and that looks right.
const LOOKALIKES: [(&str, &str); 3] = [
    ("\u{a0}\u{202f}", "a no-break space"),
    ("\u{200b}\u{feff}", "an invisible character"),
    ("“”„‘’", "curly quotes"),
];

struct File<'a> {
    name: &'a str,
    text: &'a str,
}

pub fn read(name: &str, bytes: Vec<u8>, given: &mut Given) -> Result<(), String> {
    let text = decode(bytes).map_err(|cause| format!("{name}: {cause}"))?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let file = File { name, text: &text };
    // The parser's whole message quotes the line, which may hold a secret.
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1).unwrap_or_default();
        let cause = match LOOKALIKES.iter().find(|(marks, _)| line.contains(|mark| marks.contains(mark))) {
            Some((_, what)) => format!("the line has {what}, so type it again"),
            None => cure(line, error.message()),
        };
        format!("{}: {cause}", file.origin(offset))
    })?;
    file.table("", table.get_ref(), given)
}

/// For a line that is not TOML. The parser's `message` is in the words of its grammar.
fn cure(line: &str, message: &str) -> String {
    let (line, says) = (line.trim(), |words: &str| message.contains(words));
    let value = line.split_once('=').map(|(_, value)| value.trim());
    let cure = match value {
        _ if says("duplicate") => return format!("{message}; give each setting and table once"),
        _ if line.starts_with(';') || line.starts_with("//") => "a comment starts with #",
        _ if line.starts_with("```") => "that line is Markdown's, so remove it and its pair",
        _ if line.starts_with('{') => "the file must be TOML, and not JSON; `rouse config` prints one",
        None if says("key with no value") => "write a setting as key = value, and a table as [table]",
        Some(value) if value.is_empty() || value.starts_with('#') => {
            "it has no value; give one, or remove the line"
        }
        _ if says("invalid boolean") => "write true or false in lower case, or put text in quotes",
        _ if line.contains('\\') && (says("escape") || says("unicode")) => {
            "a backslash in double quotes starts an escape; use single quotes"
        }
        _ if says("invalid basic string") || says("invalid literal string") => "the closing quote is missing",
        _ if says("leading zero") => {
            "a number cannot start with 0; put the value in quotes, as in mnc = \"07\""
        }
        _ if says("must be quoted") => "put the value in quotes, as in ttl = \"10s\"",
        Some(value) if value.starts_with("[:") || !value.starts_with(['"', '\'', '[', '{']) => {
            "put the value in quotes, as in listen = \"127.0.0.1:8080\""
        }
        _ => return message.trim().replace('\n', "; "),
    };
    cure.into()
}

impl File<'_> {
    fn origin(&self, offset: usize) -> Origin {
        Origin::Line(self.name.into(), line_at(self.text.as_bytes(), offset))
    }

    fn table(&self, prefix: &str, table: &DeTable, given: &mut Given) -> Result<(), String> {
        // So that the first mistake is the one reported.
        let mut members: Vec<_> = table.iter().collect();
        members.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in members {
            let (key, origin) = (format!("{prefix}{}", name.get_ref()), self.origin(name.span().start));
            let wrong = |cure: &str| format!("{origin}: {key}: {cure}");
            let repeated = || wrong(&format!("write each as a table under [[{key}]], with two brackets"));
            let text = |kind, value: &toml::Spanned<DeValue>| {
                scalar(kind, value.get_ref(), self.text.get(value.span()).unwrap_or_default()).map_err(wrong)
            };
            match (given.shape(&key, &origin)?, value.get_ref()) {
                // It could repeat a key without the parser seeing so.
                _ if name.get_ref().contains('.') => return Err(wrong("write the key without quotes")),
                (Shape::Table(_), DeValue::Table(inner)) => self.inner(key, origin, inner, given)?,
                (Shape::Table(_), _) => {
                    return Err(wrong(&format!("expected a table; write it once, as [{key}]")));
                }
                (Shape::Tables(_), DeValue::Array(items)) => {
                    for (index, item) in items.iter().enumerate() {
                        let inner = item.get_ref().as_table().ok_or_else(repeated)?;
                        self.inner(format!("{key}[{index}]"), self.origin(item.span().start), inner, given)?;
                    }
                }
                (Shape::Tables(_), _) => return Err(repeated()),
                (Shape::Value(Kind::List, _), DeValue::Array(items)) => {
                    let items =
                        items.iter().map(|item| text(Kind::List, item)).collect::<Result<Vec<_>, _>>()?;
                    if address::is_listener(&key) {
                        given.add_text(&key, &items.join(","), origin)?;
                    } else {
                        given.add(key, items.into(), origin);
                    }
                }
                (Shape::Value(kind, _), _) => given.add_text(&key, &text(*kind, value)?, origin)?,
            }
        }
        Ok(())
    }

    fn inner(&self, key: String, origin: Origin, table: &DeTable, given: &mut Given) -> Result<(), String> {
        let prefix = format!("{key}.");
        given.add(key, ValueKind::Table(config::Map::new()), origin);
        self.table(&prefix, table, given)
    }
}

/// A value as text, so that it reads the same in quotes and out of them.
fn scalar(kind: Kind, value: &DeValue, written: &str) -> Result<String, &'static str> {
    match (value, kind) {
        (DeValue::String(text), _) => Ok(text.to_string()),
        (DeValue::Array(_) | DeValue::Table(_), _) => Err("expected one value, with no brackets or braces"),
        (DeValue::Boolean(_), Kind::Flag | Kind::FlagOrWord | Kind::Whole | Kind::Amount) => {
            Ok(written.into())
        }
        _ if written.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') => Ok(written.into()),
        // `token = false` is not meant as a password, and `0x10` might be meant as either "0x10" or "16".
        (_, Kind::Text) | (DeValue::Boolean(_) | DeValue::Datetime(_), _) => {
            Err("expected text; put it in quotes, or remove the line")
        }
        (DeValue::Integer(number), _) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|_| "the number is too large"),
        (DeValue::Float(number), _) => Ok(number.as_str().into()),
    }
}

/// Takes UTF-8, or UTF-16 behind a byte-order mark, as Windows editors save it.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).ok_or_else(|| "not valid UTF-16; save it as UTF-8".to_owned())
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) if !text.contains('\0') => Ok(text.to_owned()),
            Ok(_) => Err("holds NUL bytes, like UTF-16 with no byte-order mark; save it as UTF-8".into()),
            Err(error) => {
                Err(format!("line {}: not UTF-8; save it as UTF-8", line_at(rest, error.valid_up_to())))
            }
        },
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_order_marks_are_read() {
        let text = "data_dir = 'café'\r\n";
        let marked = format!("\u{feff}{text}");
        let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, marked.into_bytes()] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
        assert!(decode(b"\n'caf\xe9'".to_vec()).unwrap_err().starts_with("line 2"));
    }
}
