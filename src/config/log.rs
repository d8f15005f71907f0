//! The log's settings.

use serde::Deserialize;

settings! {
    /// What `serve`, `relay` and `wakeup-proxy` write to standard error.
    Log {
        /// `text`, or `json` for an object a line.
        format: LogFormat = LogFormat::Text,
        /// The least that is logged: `error`, `warn`, `info` or `debug`.
        level: LogLevel = LogLevel::Info,
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}
