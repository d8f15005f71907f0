// SHIM: for callers that still take errors as text.

use super::error::UpgradeError;
use super::successor::Program;
use super::upgrade::UpgradeReport;
use crate::server::Server;

/// The kinds of failed upgrade that the command tells apart, each with its cause.
pub enum Failure {
    /// The old process goes on serving.
    Refused(String),
    /// The old process goes on serving, and only a restart can make this change.
    NeedsRestart(String),
    /// The old process has given up its connections, and must exit.
    Fatal(String),
}

impl From<UpgradeError> for Failure {
    fn from(error: UpgradeError) -> Self {
        if matches!(error, UpgradeError::AfterCommit(_)) {
            Self::Fatal(error.to_string())
        } else if error.needs_restart() {
            Self::NeedsRestart(error.to_string())
        } else {
            Self::Refused(error.to_string())
        }
    }
}

impl Server {
    pub fn upgrade(
        &self,
        program: &Program,
        is_stopped: &dyn Fn() -> bool,
        on_commit: impl FnOnce(),
        on_serving: impl FnOnce(&UpgradeReport),
    ) -> Result<UpgradeReport, Failure> {
        Ok(self.try_upgrade(program, is_stopped, on_commit, on_serving)?)
    }
}

impl Program {
    pub fn detach(&self) -> Result<(), String> {
        Ok(self.try_detach()?)
    }
}
