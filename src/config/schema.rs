//! What `settings!` records of each declaration, for the reference and for finding mistakes.

use std::fmt::Debug;

use super::fleets::ServiceNames;
use super::networks::Written;
use super::{List, Network, Pin, Ranges, Secret, Size, Span};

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
    /// With its default as TOML, if it has one.
    Value(Kind, Option<String>),
    Table(Schema),
    /// `[[name]]`, any number of times.
    Tables(Schema),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Whole,
    Flag,
    /// A choice of words, two of which may also be written as a flag.
    FlagOrWord,
    /// A time or a size, whose unit may be left out.
    Amount,
    List,
    Text,
}

pub trait Table {
    fn schema() -> Schema;
}

impl Table for Network {
    fn schema() -> Schema {
        Written::schema()
    }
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

/// A setting's default. `shape` is the inherent method for a type that is [`Shaped`], and otherwise
/// [`Plain`]'s, so a new number, address or choice of words needs no code here.
pub struct Declared<T>(pub T);

impl<T: Shaped> Declared<T> {
    pub fn shape(&self) -> Shape {
        self.0.shape()
    }
}

pub trait Plain {
    fn shape(&self) -> Shape;
}

impl<T: Debug> Plain for Declared<T> {
    fn shape(&self) -> Shape {
        let (kind, default) = literal(&self.0);
        Shape::Value(kind, Some(default))
    }
}

/// A value as TOML, going by how it prints.
fn literal(value: &impl Debug) -> (Kind, String) {
    match format!("{value:?}") {
        text if text.parse::<u64>().is_ok() => (Kind::Whole, text),
        text if text.parse::<bool>().is_ok() => (Kind::Flag, text),
        text if text.starts_with('"') => (Kind::Text, text),
        text if text.starts_with(char::is_uppercase) => (Kind::Text, format!("{:?}", text.to_lowercase())),
        text => (Kind::Text, format!("{text:?}")),
    }
}

fn list(items: &[impl Debug]) -> Shape {
    let items: Vec<_> = items.iter().map(|item| literal(item).1).collect();
    Shape::Value(Kind::List, Some(format!("[{}]", items.join(", "))))
}

pub trait Shaped {
    fn shape(&self) -> Shape;
}

impl<T: Table> Shaped for T {
    fn shape(&self) -> Shape {
        Shape::Table(T::schema())
    }
}

impl<T: Table> Shaped for Vec<T> {
    fn shape(&self) -> Shape {
        Shape::Tables(T::schema())
    }
}

impl<T: Debug> Shaped for Option<T> {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Text, self.as_ref().map(|value| literal(value).1))
    }
}

impl<T: Debug> Shaped for List<T> {
    fn shape(&self) -> Shape {
        list(self)
    }
}

impl Shaped for Ranges {
    fn shape(&self) -> Shape {
        list(&self.0)
    }
}

impl Shaped for ServiceNames {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::List, None)
    }
}

impl Shaped for Secret {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Text, Some("\"\"".into()))
    }
}

impl Shaped for Pin {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::FlagOrWord, Some(literal(self).1))
    }
}

impl Shaped for Span {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Amount, Some(literal(self).1))
    }
}

impl Shaped for Size {
    fn shape(&self) -> Shape {
        Shape::Value(Kind::Amount, Some(literal(self).1))
    }
}
