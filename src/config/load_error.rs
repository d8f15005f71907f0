//! Why the settings could not be loaded. Each message is one line, points to the mistake, and never quotes a value
//! that could be a secret.

use std::path::PathBuf;

use super::address::AddressError;
use super::errors::ValidationError;
use super::origin::Origin;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot read {file}: {error}; name a settings file that this user can read")]
    Unreadable { file: String, error: std::io::Error },
    #[error("{} cannot be read twice; give --config a regular file", .0.display())]
    NotRegularFile(PathBuf),
    #[error("{file}: {error}")]
    Encoding { file: String, error: EncodingError },
    #[error("{origin}: {advice}")]
    Syntax { origin: Origin, advice: String },
    #[error("{0}: not UTF-8; set it again")]
    VariableNotUtf8(String),
    #[error("{origin}: unknown setting `{key}`; {}", did_you_mean(.origin, .key, .suggestions))]
    UnknownSetting { origin: Origin, key: String, suggestions: Vec<String> },
    #[error("{origin}: {key}: {error}")]
    WrongForm { origin: Origin, key: String, error: FormError },
    #[error("{}{error}", prefix(.origin))]
    Deserialize { origin: Option<Origin>, error: Box<DeserializeError> },
    #[error("{}{error}", prefix(.origin))]
    Invalid { origin: Option<Origin>, error: Box<ValidationError> },
}

impl LoadError {
    pub(super) fn wrong_form(origin: &Origin, key: &str, error: FormError) -> Self {
        Self::WrongForm { origin: origin.clone(), key: key.into(), error }
    }
}

fn did_you_mean(origin: &Origin, unknown: &str, suggestions: &[String]) -> String {
    if suggestions.is_empty() {
        return "`rouse config` lists them all".into();
    }
    let keys = Vec::from_iter(suggestions.iter().map(|key| origin.spell(key, unknown)));
    format!("did you mean {}?", keys.join(" or "))
}

fn prefix(origin: &Option<Origin>) -> String {
    origin.as_ref().map(|origin| format!("{origin}: ")).unwrap_or_default()
}

/// The settings file is not text in a supported encoding.
#[derive(Debug, thiserror::Error)]
pub enum EncodingError {
    #[error("not valid UTF-16; save it as UTF-8")]
    InvalidUtf16,
    #[error("holds NUL bytes, like UTF-16 with no byte-order mark; save it as UTF-8")]
    NulBytes,
    #[error("line {line}: not UTF-8; save it as UTF-8")]
    InvalidUtf8 { line: usize },
}

/// A key or a value is not written in the form that its setting takes.
#[derive(Debug, thiserror::Error)]
pub enum FormError {
    #[error(transparent)]
    Address(AddressError),
    #[error("expected a whole number, like 1000")]
    ExpectedInteger,
    #[error("expected true or false")]
    ExpectedBoolean,
    #[error("expected text; put it in quotes, or remove the line")]
    ExpectedText,
    #[error("expected one value, with no brackets or braces")]
    ExpectedScalar,
    #[error("expected a table; write it once, as [{0}]")]
    ExpectedTable(String),
    #[error("write each as a table under [[{0}]], with two brackets")]
    ExpectedArrayOfTables(String),
    /// An environment variable or a flag has assigned to a whole table.
    #[error("expected a table; set each of its keys, which `rouse config` lists")]
    ValueForTable,
    #[error("write the key without quotes")]
    QuotedKey,
    #[error("the number is too large")]
    NumberTooLarge,
}

/// A value has the right form, but does not convert to its setting's type.
#[derive(Debug, thiserror::Error)]
pub enum DeserializeError {
    /// `help` is the setting's doc comment, which starts with a space and lists the choices.
    #[error("{key}: not one of its choices.{help}")]
    UnknownChoice { key: String, help: &'static str },
    #[error("{key}: the number is too large")]
    NumberTooLarge { key: String },
    #[error("{key}: expected {expected}")]
    WrongType { key: String, expected: String },
    #[error("{key}: {}", AddressError::Malformed)]
    NotAnAddress { key: String },
    /// The setting's type has refused the value. serde passes on only the text of that error.
    #[error("{key}: {reason}")]
    Refused { key: String, reason: String },
    /// An error of the `config` crate that names no key.
    #[error(transparent)]
    Config(config::ConfigError),
}
