//! Collects the values that the file, the environment and the flags assign, and deserializes them into settings.

use std::collections::BTreeMap;

use config::{Config, ConfigError, ValueKind};

use super::load_error::{DeserializeError, FormError, LoadError};
use super::origin::Origin;
use super::schema::{Kind, Schema, Shape};
use super::{Settings, address, spelling};

/// The winning value of each setting that was assigned, as text, by its dotted key. It holds secrets.
pub type RawValues = BTreeMap<String, String>;

pub struct Assignments<'a> {
    schema: &'a Schema,
    /// Each dotted key with its value, from lowest to highest precedence.
    values: Vec<(String, ValueKind, Origin)>,
}

impl<'a> Assignments<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, values: Vec::new() }
    }

    /// The shape of the setting `key`. For an unknown key, the error suggests the right one.
    pub fn shape(&self, key: &str, origin: &Origin) -> Result<&'a Shape, LoadError> {
        match self.schema.find(key) {
            Some(setting) => Ok(&setting.shape),
            None => Err(LoadError::UnknownSetting {
                origin: origin.clone(),
                key: key.into(),
                suggestions: spelling::suggest(self.schema, key),
            }),
        }
    }

    pub fn add(&mut self, key: String, value: ValueKind, origin: Origin) {
        self.values.push((key, value, origin));
    }

    /// Adds a value that is given as text. Integers are parsed here, since the `config` crate would take "yes" for 1.
    pub fn add_text(&mut self, key: &str, text: &str, origin: Origin) -> Result<(), LoadError> {
        let value = match self.shape(key, &origin)? {
            Shape::Value(..) if address::is_listener(key) => {
                address::normalize_list(text).map(ValueKind::from).map_err(FormError::Address)
            }
            Shape::Value(Kind::Integer, _) => {
                let number = text.trim().replace('_', "").parse::<u64>();
                number.map(ValueKind::from).map_err(|_| FormError::ExpectedInteger)
            }
            Shape::Value(Kind::Boolean, _) => {
                let boolean = config::Value::from(text.trim()).into_bool();
                boolean.map(ValueKind::from).map_err(|_| FormError::ExpectedBoolean)
            }
            Shape::Value(Kind::BooleanOrWord, _) => match config::Value::from(text.trim()).into_bool() {
                Ok(flag) => Ok(flag.to_string().into()),
                Err(_) => Ok(text.trim().into()),
            },
            // The spaces around a password or a path may be part of it.
            Shape::Value(..) => Ok(text.into()),
            _ => Err(FormError::ValueForTable),
        };
        let value = value.map_err(|error| LoadError::wrong_form(&origin, key, error))?;
        self.add(key.into(), value, origin);
        Ok(())
    }

    pub fn raw_values(&self) -> RawValues {
        let is_leaf = |value: &ValueKind| !matches!(value, ValueKind::Table(_));
        let leaves = self.values.iter().filter(|(_, value, _)| is_leaf(value));
        leaves.map(|(key, value, _)| (key.clone(), value.to_string())).collect()
    }

    /// Deserializes and validates the settings.
    pub fn settings(&self) -> Result<Settings, LoadError> {
        let settings = self.deserialize().map_err(|error| {
            let error = self.without_value(error);
            LoadError::Deserialize { origin: self.origin_named_in(&error), error: error.into() }
        })?;
        settings.validate().map_err(|error| LoadError::Invalid {
            origin: self.origin_named_in(&error),
            error: error.into(),
        })?;
        Ok(settings)
    }

    fn deserialize(&self) -> Result<Settings, ConfigError> {
        let mut builder = Config::builder();
        for (key, value, _) in &self.values {
            builder = builder.set_override(key, value.clone())?;
        }
        builder.build()?.try_deserialize()
    }

    /// Rewrites an error from serde or the `config` crate. Those quote the wrong value, which may be a misplaced
    /// secret, and are told apart only by their text.
    fn without_value(&self, error: ConfigError) -> DeserializeError {
        let (key, cause) = match error {
            ConfigError::At { error, key: Some(key), .. } => (key, error.to_string()),
            ConfigError::Type { key: Some(key), expected, .. } => (key, format!("expected {expected}")),
            other => return DeserializeError::Config(other),
        };
        // `config` leaves out the dot after an index.
        let key = key.replace(']', "].").replace("..", ".");
        let key = key.trim_end_matches('.').to_owned();
        if let Some(setting) = self.schema.find(&key) {
            if cause.starts_with("enum ") {
                return DeserializeError::UnknownChoice { key, help: setting.help };
            }
            if matches!(setting.shape, Shape::Value(Kind::Integer, _)) {
                return DeserializeError::NumberTooLarge { key };
            }
        }
        if cause.starts_with("invalid ")
            && let Some((_, expected)) = cause.rsplit_once(", expected ")
        {
            DeserializeError::WrongType { key, expected: expected.into() }
        } else if cause.contains("socket address") {
            DeserializeError::NotAnAddress { key }
        } else {
            DeserializeError::Refused { key, reason: cause }
        }
    }

    /// The origin of the first assigned setting that `error`'s message names, or else of the table around a
    /// named one.
    fn origin_named_in(&self, error: &dyn std::error::Error) -> Option<Origin> {
        let message = error.to_string();
        let words = message.split([' ', ':', ';', ',']).enumerate();
        // After the first word, a plain word such as "listen" is English and not a key.
        let keys = words.filter(|(index, word)| *index == 0 || word.contains(['.', '_'])).map(|(_, key)| key);
        let tables = keys.clone().filter_map(|key| Some(&key[..key.rfind(['.', '['])?]));
        let origin_of =
            |key| self.values.iter().rfind(|(assigned, ..)| assigned == key).map(|(.., origin)| origin);
        keys.chain(tables).find_map(origin_of).cloned()
    }
}
