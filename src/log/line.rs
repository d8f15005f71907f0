//! One line of the log, as text or as JSON. Text from a peer is escaped, so it cannot forge another line.

use std::fmt::Debug;
use std::time::SystemTime;

use tracing::field::Field;
use tracing::{Event, Level};

use crate::wire::json;

/// The longest message, and the longest value of any other field.
const TEXT_BYTES_MAX: usize = 2048;

#[derive(Clone, Copy)]
pub enum Style {
    Text,
    Coloured,
    Json,
}

pub struct Line {
    time: SystemTime,
    level: Level,
    message: String,
    fields: Vec<(&'static str, String)>,
    count: Option<(&'static str, u64)>,
}

impl Line {
    fn new(level: Level, message: String) -> Self {
        Self { time: SystemTime::now(), level, message, fields: Vec::new(), count: None }
    }

    pub fn of(event: &Event) -> Self {
        let mut line = Self::new(*event.metadata().level(), String::new());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let text = shortened(format!("{value:?}"));
            match field.name() {
                "message" => line.message = text,
                name => line.fields.push((name, text)),
            }
        });
        line
    }

    /// A line with one numeric field.
    pub fn with_count(level: Level, message: String, name: &'static str, count: u64) -> Self {
        Self { count: Some((name, count)), ..Self::new(level, message) }
    }

    pub fn render(&self, style: Style) -> Vec<u8> {
        let mut out = match style {
            Style::Json => self.json(),
            Style::Text => self.text("", ""),
            Style::Coloured if self.level == Level::ERROR => self.text("\x1b[31m", "\x1b[0m"),
            Style::Coloured if self.level == Level::WARN => self.text("\x1b[33m", "\x1b[0m"),
            Style::Coloured => self.text("\x1b[32m", "\x1b[0m"),
        };
        out.push(b'\n');
        out
    }

    fn text(&self, colour: &str, reset: &str) -> Vec<u8> {
        let mut text = self.message.clone();
        for (name, value) in &self.fields {
            text += &format!(" {name}={value}");
        }
        if let Some((name, count)) = self.count {
            text += &format!(" {name}={count}");
        }
        let time = humantime::format_rfc3339_micros(self.time);
        format!("{time} {colour}{:>5}{reset} {}", self.level.as_str(), printable(&text)).into()
    }

    fn json(&self) -> Vec<u8> {
        let mut out = Vec::new();
        json::write_object(&mut out, |line| {
            line.plain("time", humantime::format_rfc3339_micros(self.time));
            line.plain("level", self.level.as_str().to_lowercase()).text("message", &self.message);
            for (name, value) in &self.fields {
                line.text(name, value);
            }
            if let Some((name, count)) = self.count {
                line.number(name, count);
            }
        });
        out
    }
}

fn shortened(text: String) -> String {
    if text.len() <= TEXT_BYTES_MAX {
        text
    } else {
        format!("{}…", &text[..text.floor_char_boundary(TEXT_BYTES_MAX)])
    }
}

/// Escapes control characters, so that untrusted text stays on its line and cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_stays_text() {
        let forged = "é\",\"level\":\"error\"}\n ERROR \x1b[2J\u{9b}";
        let line = Line::new(Level::INFO, forged.into());
        let text = String::from_utf8(line.render(Style::Text)).unwrap();
        assert!(text.ends_with("Z  INFO é\",\"level\":\"error\"}\\n ERROR \\u{1b}[2J\\u{9b}\n"), "{text}");
        let object: serde_json::Value = serde_json::from_slice(&line.render(Style::Json)).unwrap();
        assert!(object["message"] == forged && object["level"] == "info", "{object}");
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(shortened("€".repeat(1000)), "€".repeat(682) + "…");
    }
}
