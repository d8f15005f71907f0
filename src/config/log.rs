//! The log's settings.

use serde::Deserialize;

settings! {
    /// The log, which `serve`, `relay` and `wakeup-proxy` write to standard error.
    Log {
        /// The log format: `text`, or `json` for one object per line.
        format: LogFormat = LogFormat::Text,
        /// The lowest level that is logged: `error`, `warn`, `info` or `debug`.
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
