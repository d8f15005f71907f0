//! The library's error type. A lost connection is not an error, since the client reconnects by itself.

/// Why a call has failed. Its text is one line, and never holds a key or a code.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or an argument cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The saved state cannot be read. It is left as it is.
    #[error(
        "the state is damaged or from a newer version ({0}); restore it, or delete it to become a new device"
    )]
    DamagedState(String),
    /// Another process has the state file.
    #[error("another client is running with this state file")]
    StateInUse,
    /// A file or a port cannot be used. If the state cannot be saved, the client does nothing more until it can.
    #[error("cannot {action}: {source}")]
    Io {
        /// What the client was doing.
        action: String,
        /// What the system said.
        source: std::io::Error,
    },
    /// Too many upstream messages are waiting. This one has not been accepted.
    #[error("too many upstream messages are waiting for the server")]
    OutboxFull,
    /// The server does not let this device in. The client stays offline until it is resumed.
    #[error("the server refuses this device: {0}")]
    Refused(String),
    /// The same identity has signed in elsewhere. The client stays offline until it is resumed.
    #[error("this device signed in on another connection")]
    Replaced,
    /// The server does not know this identity. The client stays offline until it is resumed or forgets the identity.
    #[error("the server no longer takes this device's identity")]
    IdentityRejected,
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(std::io::Error) -> Self {
        move |source| Self::Io { action: action.into(), source }
    }
}
