//! Why an upgrade has failed, as the old process sees it. Each message is one line, with the cause and the cure.

use std::io;
use std::process::ExitStatus;

use super::protocol::VERSION;
use crate::links::BoxedError;

/// After any of these but [`Self::AfterCommit`], the old process goes on serving. `path` is the new binary's.
#[derive(Debug, thiserror::Error)]
pub enum UpgradeError {
    #[error("the server is process 1, so its container would end with it; restart instead")]
    InitProcess,
    #[error("the server is stopping")]
    Stopping,
    #[error("{cause}; mend that first, or restart")]
    StoreDown { cause: String },
    #[error(transparent)]
    ReleaseStore(BoxedError),
    #[error("cannot make rings for the handover: {0}; raise RLIMIT_MEMLOCK")]
    Rings(io::Error),
    #[error("cannot pass a socket on: {cause}; free some memory")]
    CopySocket { cause: String },
    #[error("requests were still under way after {setting}; look at the store")]
    ShardsBusy { setting: &'static str },
    #[error("cannot start {path}: {error}; put the new binary there")]
    Spawn { path: String, error: io::Error },
    #[error("{path} is not rouse; put the new binary there")]
    NotRouse { path: String },
    #[error(
        "{path} is too {} to take over by version {VERSION} of the handover; restart instead",
        if *is_older { "old" } else { "new" }
    )]
    Version { path: String, is_older: bool },
    #[error("{path} is too old to take over, or refuses this server's flags; restart instead")]
    FlagsRefused { path: String },
    #[error("{path} does not speak the handover; put the new binary there")]
    UnexpectedMessage { path: String },
    #[error(
        "{path} did not answer within {setting}; try it with `rouse config --check`, or raise that and reload"
    )]
    TimedOut { path: String, setting: &'static str },
    #[error("{path} has stopped answering")]
    Stalled { path: String },
    #[error("{path} ended before it took over; see the log")]
    Ended { path: String },
    #[error("{path} ended before it took over ({status}); see the log")]
    Crashed { path: String, status: ExitStatus },
    #[error("cannot talk to {path}: {error}")]
    Channel { path: String, error: io::Error },
    /// The new process has sent its own error, as text.
    #[error("{cause}")]
    Declined { cause: String, needs_restart: bool },
    /// The old process has given up its connections, and must exit.
    #[error(transparent)]
    AfterCommit(Box<Self>),
}

impl UpgradeError {
    /// Whether only a restart can make the change, so that trying the upgrade again is useless.
    pub fn needs_restart(&self) -> bool {
        matches!(
            self,
            Self::InitProcess
                | Self::Version { .. }
                | Self::FlagsRefused { .. }
                | Self::Declined { needs_restart: true, .. }
        )
    }
}
