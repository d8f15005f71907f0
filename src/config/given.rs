//! The values that the sources gave, and where each came from, so that an error can point there.

use std::collections::BTreeMap;
use std::fmt;

use config::{Config, ConfigError, ValueKind};

use super::schema::{Kind, Schema, Shape};
use super::{Settings, address, spelling};

/// The strongest value of each setting that was given, by its dotted key. It holds secrets.
pub type Texts = BTreeMap<String, String>;

pub enum Origin {
    /// A file's name, and a line of it.
    Line(String, usize),
    Variable(String),
    Flag,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(file, line) => write!(f, "{file}: line {line}"),
            Self::Variable(name) => f.write_str(name),
            Self::Flag => f.write_str("the command line"),
        }
    }
}

impl Origin {
    /// How `key` is written in this source, in place of the `unknown` one.
    fn spell(&self, key: &str, unknown: &str) -> String {
        match self {
            Self::Variable(_) => format!("ROUSE_{}", key.replace('.', "__").to_uppercase()),
            Self::Line(..) if unknown.contains('.') && !key.contains('.') => {
                format!("`{key}`, above the first table")
            }
            _ => format!("`{key}`"),
        }
    }
}

pub struct Given<'a> {
    schema: &'a Schema,
    /// By dotted key, from weakest to strongest.
    values: Vec<(String, ValueKind, Origin)>,
}

impl<'a> Given<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, values: Vec::new() }
    }

    /// For an unknown key, the error suggests the right one.
    pub fn shape(&self, key: &str, origin: &Origin) -> Result<&'a Shape, String> {
        self.schema.find(key).map(|setting| &setting.shape).ok_or_else(|| {
            let meant = spelling::suggest(self.schema, key);
            let cure = match meant.iter().map(|meant| origin.spell(meant, key)).collect::<Vec<_>>() {
                meant if meant.is_empty() => "`rouse config` lists them all".into(),
                meant => format!("did you mean {}?", meant.join(" or ")),
            };
            format!("{origin}: unknown setting `{key}`; {cure}")
        })
    }

    pub fn add(&mut self, key: String, value: ValueKind, origin: Origin) {
        self.values.push((key, value, origin));
    }

    /// Numbers are read here, since `config` would take "yes" for 1.
    pub fn add_text(&mut self, key: &str, text: &str, origin: Origin) -> Result<(), String> {
        let value = match self.shape(key, &origin)? {
            Shape::Value(..) if address::is_listener(key) => {
                Ok(address::respell(text).map_err(|cure| format!("{origin}: {key}: {cure}"))?.into())
            }
            Shape::Value(Kind::Whole, _) => {
                (text.trim().replace('_', "").parse::<u64>().map(ValueKind::from))
                    .map_err(|_| "expected a whole number, like 1000")
            }
            Shape::Value(Kind::Flag, _) => {
                (config::Value::from(text.trim()).into_bool().map(ValueKind::from))
                    .map_err(|_| "expected true or false")
            }
            Shape::Value(Kind::FlagOrWord, _) => match config::Value::from(text.trim()).into_bool() {
                Ok(flag) => Ok(flag.to_string().into()),
                Err(_) => Ok(text.trim().into()),
            },
            // The spaces around a password or a path may be part of it.
            Shape::Value(..) => Ok(text.into()),
            _ => Err("expected a table; set each of its keys, which `rouse config` lists"),
        };
        let value = value.map_err(|cure| format!("{origin}: {key}: {cure}"))?;
        self.add(key.into(), value, origin);
        Ok(())
    }

    pub fn texts(&self) -> Texts {
        let is_leaf = |value: &ValueKind| !matches!(value, ValueKind::Table(_));
        let leaves = self.values.iter().filter(|(_, value, _)| is_leaf(value));
        leaves.map(|(key, value, _)| (key.clone(), value.to_string())).collect()
    }

    pub fn settings(&self) -> Result<Settings, String> {
        let mut values = self.values.iter();
        let all =
            values.try_fold(Config::builder(), |all, (key, value, _)| all.set_override(key, value.clone()));
        let read = all.and_then(|all| all.build()?.try_deserialize::<Settings>());
        let checked = read
            .map_err(|error| self.explain(error))
            .and_then(|settings| settings.validate().map(|()| settings));
        checked.map_err(|error| match self.origin(&error) {
            Some(origin) => format!("{origin}: {error}"),
            None => error,
        })
    }

    /// serde and `config` quote a wrong value, which may be a misplaced secret.
    fn explain(&self, error: ConfigError) -> String {
        let (key, cause) = match error {
            ConfigError::At { error, key: Some(key), .. } => (key, error.to_string()),
            ConfigError::Type { key: Some(key), expected, .. } => (key, format!("expected {expected}")),
            other => return other.to_string(),
        };
        // `config` leaves out the dot after an index.
        let key = key.replace(']', "].").replace("..", ".");
        let key = key.trim_end_matches('.');
        let setting = self.schema.find(key);
        let cause = match (setting, cause.rsplit_once(", expected ")) {
            (Some(setting), _) if cause.starts_with("enum ") => {
                format!("not one of its choices.{}", setting.help)
            }
            (Some(setting), _) if matches!(setting.shape, Shape::Value(Kind::Whole, _)) => {
                "the number is too large".into()
            }
            (_, Some((_, expected))) if cause.starts_with("invalid ") => format!("expected {expected}"),
            _ if cause.contains("socket address") => {
                "write an IP address and a port, like \"127.0.0.1:8080\" or \"[::]:443\"".into()
            }
            _ => cause,
        };
        format!("{key}: {cause}")
    }

    /// Of the first setting that `error` names and that was given, or else of the table around one.
    fn origin(&self, error: &str) -> Option<&Origin> {
        let words = error.split([' ', ':', ';', ',']).enumerate();
        // Further in, a word such as "listen" is only a word.
        let keys = words.filter(|(place, word)| *place == 0 || word.contains(['.', '_'])).map(|(_, key)| key);
        let tables = keys.clone().filter_map(|key| Some(&key[..key.rfind(['.', '['])?]));
        let of = |key| self.values.iter().rfind(|(given, ..)| given == key).map(|(.., origin)| origin);
        keys.chain(tables).find_map(of)
    }
}
