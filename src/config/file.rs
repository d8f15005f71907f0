//! Parses a settings file, whatever its encoding and line endings, and records the line of each value.

use config::ValueKind;
use toml::de::{DeTable, DeValue};

use super::address;
use super::assignments::Assignments;
use super::load_error::{EncodingError, FormError, LoadError};
use super::origin::Origin;
use super::schema::{Kind, Shape};

/// Characters that come with text pasted from web pages and word processors. They look right but are not TOML.
const LOOKALIKES: [(&str, &str); 3] = [
    ("\u{a0}\u{202f}", "a no-break space"),
    ("\u{200b}\u{feff}", "an invisible character"),
    ("“”„‘’", "curly quotes"),
];

struct File<'a> {
    name: &'a str,
    text: &'a str,
}

pub fn read(name: &str, bytes: Vec<u8>, assignments: &mut Assignments) -> Result<(), LoadError> {
    let text = decode(bytes).map_err(|error| LoadError::Encoding { file: name.into(), error })?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let file = File { name, text: &text };
    // The parser's whole message quotes the line, which may hold a secret.
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1).unwrap_or_default();
        let advice = match LOOKALIKES.iter().find(|(marks, _)| line.contains(|mark| marks.contains(mark))) {
            Some((_, what)) => format!("the line has {what}, so type it again"),
            None => syntax_advice(line, error.message()),
        };
        LoadError::Syntax { origin: file.origin(offset), advice }
    })?;
    file.read_table("", table.get_ref(), assignments)
}

/// How to fix a line that is not TOML. The parser's own `message` speaks in terms of its grammar.
fn syntax_advice(line: &str, message: &str) -> String {
    let (line, says) = (line.trim(), |words: &str| message.contains(words));
    let value = line.split_once('=').map(|(_, value)| value.trim());
    let is_unquoted = |value: &str| value.starts_with("[:") || !value.starts_with(['"', '\'', '[', '{']);
    let advice = if says("duplicate") {
        return format!("{message}; give each setting and table once");
    } else if line.starts_with(';') || line.starts_with("//") {
        "a comment starts with #"
    } else if line.starts_with("```") {
        "that line is Markdown's, so remove it and its pair"
    } else if line.starts_with('{') {
        "the file must be TOML, and not JSON; `rouse config` prints one"
    } else if value.is_none() && says("key with no value") {
        "write a setting as key = value, and a table as [table]"
    } else if value.is_some_and(|value| value.is_empty() || value.starts_with('#')) {
        "it has no value; give one, or remove the line"
    } else if says("invalid boolean") {
        "write true or false in lower case, or put text in quotes"
    } else if line.contains('\\') && (says("escape") || says("unicode")) {
        "a backslash in double quotes starts an escape; use single quotes"
    } else if says("invalid basic string") || says("invalid literal string") {
        "the closing quote is missing"
    } else if says("leading zero") {
        "a number cannot start with 0; put the value in quotes, as in mnc = \"07\""
    } else if says("must be quoted") {
        "put the value in quotes, as in ttl = \"10s\""
    } else if value.is_some_and(is_unquoted) {
        "put the value in quotes, as in listen = \"127.0.0.1:8080\""
    } else {
        return message.trim().replace('\n', "; ");
    };
    advice.into()
}

impl File<'_> {
    fn origin(&self, offset: usize) -> Origin {
        Origin::Line(self.name.into(), line_at(self.text.as_bytes(), offset))
    }

    fn read_table(
        &self,
        prefix: &str,
        table: &DeTable,
        assignments: &mut Assignments,
    ) -> Result<(), LoadError> {
        // In the file's order, so that the first mistake is the one reported.
        let mut members: Vec<_> = table.iter().collect();
        members.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in members {
            let (key, origin) = (format!("{prefix}{}", name.get_ref()), self.origin(name.span().start));
            let wrong = |error| LoadError::wrong_form(&origin, &key, error);
            let repeated = || wrong(FormError::ExpectedArrayOfTables(key.clone()));
            let text = |kind, value: &toml::Spanned<DeValue>| {
                scalar(kind, value.get_ref(), self.text.get(value.span()).unwrap_or_default()).map_err(wrong)
            };
            let shape = assignments.shape(&key, &origin)?;
            // A quoted dotted key could repeat another key without the parser noticing.
            if name.get_ref().contains('.') {
                return Err(wrong(FormError::QuotedKey));
            }
            match (shape, value.get_ref()) {
                (Shape::Table(_), DeValue::Table(inner)) => {
                    self.read_nested(key, origin, inner, assignments)?
                }
                (Shape::Table(_), _) => return Err(wrong(FormError::ExpectedTable(key.clone()))),
                (Shape::Tables(_), DeValue::Array(items)) => {
                    for (index, item) in items.iter().enumerate() {
                        let inner = item.get_ref().as_table().ok_or_else(repeated)?;
                        self.read_nested(
                            format!("{key}[{index}]"),
                            self.origin(item.span().start),
                            inner,
                            assignments,
                        )?;
                    }
                }
                (Shape::Tables(_), _) => return Err(repeated()),
                (Shape::Value(Kind::List, _), DeValue::Array(items)) => {
                    let items =
                        items.iter().map(|item| text(Kind::List, item)).collect::<Result<Vec<_>, _>>()?;
                    if address::is_listener(&key) {
                        assignments.add_text(&key, &items.join(","), origin)?;
                    } else {
                        assignments.add(key, items.into(), origin);
                    }
                }
                (Shape::Value(kind, _), _) => assignments.add_text(&key, &text(*kind, value)?, origin)?,
            }
        }
        Ok(())
    }

    fn read_nested(
        &self,
        key: String,
        origin: Origin,
        table: &DeTable,
        assignments: &mut Assignments,
    ) -> Result<(), LoadError> {
        let prefix = format!("{key}.");
        assignments.add(key, ValueKind::Table(config::Map::new()), origin);
        self.read_table(&prefix, table, assignments)
    }
}

/// Turns a value into text, so that it means the same with and without quotes. `written` is its source text.
fn scalar(kind: Kind, value: &DeValue, written: &str) -> Result<String, FormError> {
    let is_decimal = written.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    match (value, kind) {
        (DeValue::String(text), _) => Ok(text.to_string()),
        (DeValue::Array(_) | DeValue::Table(_), _) => Err(FormError::ExpectedScalar),
        (DeValue::Boolean(_), Kind::Boolean | Kind::BooleanOrWord | Kind::Integer | Kind::Amount) => {
            Ok(written.into())
        }
        (DeValue::Integer(_) | DeValue::Float(_), _) if is_decimal => Ok(written.into()),
        // `token = false` is not meant as a password, and `0x10` might be meant as either "0x10" or "16".
        (_, Kind::Text) | (DeValue::Boolean(_) | DeValue::Datetime(_), _) => Err(FormError::ExpectedText),
        (DeValue::Integer(number), _) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|_| FormError::NumberTooLarge),
        (DeValue::Float(number), _) => Ok(number.as_str().into()),
    }
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, which Windows editors save.
fn decode(bytes: Vec<u8>) -> Result<String, EncodingError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        match text {
            Ok(text) if odd.is_empty() => Ok(text),
            _ => Err(EncodingError::InvalidUtf16),
        }
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) if !text.contains('\0') => Ok(text.to_owned()),
            Ok(_) => Err(EncodingError::NulBytes),
            Err(error) => Err(EncodingError::InvalidUtf8 { line: line_at(rest, error.valid_up_to()) }),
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
        assert!(decode(b"\n'caf\xe9'".to_vec()).unwrap_err().to_string().starts_with("line 2"));
    }
}
