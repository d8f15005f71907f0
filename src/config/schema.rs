//! The name, help, shape and default that `settings!` records for each setting. `rouse config` prints them, and
//! loading checks keys and values against them.

use std::fmt::Debug;

use super::{List, Pin, Ranges, Secret, Size, Span};

/// One table of settings.
pub struct Schema {
    pub help: &'static str,
    pub settings: Vec<Setting>,
}

pub struct Setting {
    pub name: &'static str,
    pub help: &'static str,
    pub shape: Shape,
}

pub enum Shape {
    /// A single setting, with its default as TOML if it has one.
    Value(Kind, Option<String>),
    Table(Schema),
    /// An array of tables: `[[name]]`, any number of times.
    Tables(Schema),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Boolean,
    /// A choice of words, two of which may also be written as `true` and `false`.
    BooleanOrWord,
    /// A time or a size, whose unit may be left out.
    Amount,
    List,
    Text,
}

pub trait Table {
    fn schema() -> Schema;
}

impl Schema {
    /// `key` is dotted, with an index after a table that repeats: `gcm.senders[0].id`.
    pub fn find(&self, key: &str) -> Option<&Setting> {
        let (first, rest) = key.split_once('.').map_or((key, None), |(first, rest)| (first, Some(rest)));
        let (name, index) = match first.split_once('[') {
            Some((name, index)) => (name, Some(index.strip_suffix(']')?.parse::<u16>().ok()?)),
            None => (first, None),
        };
        let setting = self.settings.iter().find(|setting| setting.name == name)?;
        match (&setting.shape, index, rest) {
            (_, None, None) => Some(setting),
            (Shape::Table(table), None, Some(rest)) | (Shape::Tables(table), Some(_), Some(rest)) => {
                table.find(rest)
            }
            _ => None,
        }
    }

    /// The key of every setting and table, with `[0]` after a table that repeats.
    pub fn keys(&self) -> Vec<String> {
        let mut keys = Vec::new();
        for Setting { name, shape, .. } in &self.settings {
            keys.push(name.to_string());
            let (table, index) = match shape {
                Shape::Value(..) => continue,
                Shape::Table(table) => (table, ""),
                Shape::Tables(table) => (table, "[0]"),
            };
            keys.extend(table.keys().iter().map(|key| format!("{name}{index}.{key}")));
        }
        keys
    }
}

/// Wraps a setting's default to find its [`Shape`]. Method resolution picks the inherent `shape` for a type that is
/// [`HasShape`], and falls back on [`FallbackShape`] for any other. So a new number, address or enum needs no code here.
pub struct DefaultValue<T>(pub T);

impl<T: HasShape> DefaultValue<T> {
    pub fn shape(&self) -> Shape {
        self.0.shape()
    }
}

pub trait FallbackShape {
    fn shape(&self) -> Shape;
}

impl<T: Debug> FallbackShape for DefaultValue<T> {
    fn shape(&self) -> Shape {
        let (kind, default) = literal(&self.0);
        Shape::Value(kind, Some(default))
    }
}

/// A value's kind and its TOML literal, both inferred from its `Debug` output.
fn literal(value: &impl Debug) -> (Kind, String) {
    match format!("{value:?}") {
        text if text.parse::<u64>().is_ok() => (Kind::Integer, text),
        text if text.parse::<bool>().is_ok() => (Kind::Boolean, text),
        text if text.starts_with('"') => (Kind::Text, text),
        text if text.starts_with(char::is_uppercase) => (Kind::Text, format!("{:?}", text.to_lowercase())),
        text => (Kind::Text, format!("{text:?}")),
    }
}

fn list(items: &[impl Debug]) -> Shape {
    let items: Vec<_> = items.iter().map(|item| literal(item).1).collect();
    Shape::Value(Kind::List, Some(format!("[{}]", items.join(", "))))
}

pub trait HasShape {
    fn shape(&self) -> Shape;
}

impl<T: Table> HasShape for T {
    fn shape(&self) -> Shape {
        Shape::Table(T::schema())
    }
}

impl<T: Table> HasShape for Vec<T> {
    fn shape(&self) -> Shape {
        Shape::Tables(T::schema())
    }
}

impl<T: Debug> HasShape for Option<T> {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Text, self.as_ref().map(|value| literal(value).1))
    }
}

impl<T: Debug> HasShape for List<T> {
    fn shape(&self) -> Shape {
        list(self)
    }
}

impl HasShape for Ranges {
    fn shape(&self) -> Shape {
        list(&self.0)
    }
}

impl HasShape for Secret {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Text, Some("\"\"".into()))
    }
}

impl HasShape for Pin {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::BooleanOrWord, Some(literal(self).1))
    }
}

impl HasShape for Span {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Amount, Some(literal(self).1))
    }
}

impl HasShape for Size {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Amount, Some(literal(self).1))
    }
}
