//! Where a setting's value came from, so that an error can point there.

use std::fmt;

#[derive(Clone, Debug)]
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
    /// Writes the suggested `key` in this source's syntax, as a replacement for the `unknown` key.
    pub fn spell(&self, key: &str, unknown: &str) -> String {
        match self {
            Self::Variable(_) => format!("ROUSE_{}", key.replace('.', "__").to_uppercase()),
            Self::Line(..) if unknown.contains('.') && !key.contains('.') => {
                format!("`{key}`, above the first table")
            }
            _ => format!("`{key}`"),
        }
    }
}
