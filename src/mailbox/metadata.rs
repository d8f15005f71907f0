//! The store's record about itself, by which a server detects that it has the wrong time or the wrong secret.

use serde::{Deserialize, Serialize};

use super::timeline::Timeline;
use crate::model::{SecretId, Secrets, Timestamp};

/// Both stores keep it as one record, in postcard's encoding.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Metadata {
    pub timeline: Timeline,
    /// `None` until a server has run, and after `rouse store forget-secret`.
    pub secret: Option<CurrentSecret>,
}

/// The secret that new credentials are made with.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct CurrentSecret {
    pub id: SecretId,
    /// No other secret has made a credential since this time.
    pub since: Timestamp,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "its push URLs and tokens were made with a secret that is not in secrets or next_secret, so all would be \
     refused as gone; list that secret, if only as a retired one, or if it is lost run `rouse store forget-secret`"
)]
pub struct UnknownSecret;

impl Metadata {
    pub fn new(time: Timestamp, calendar: Timestamp) -> Self {
        Self { timeline: Timeline::new(time, calendar), secret: None }
    }

    /// Checks that a starting server has the secret that the last one used, and records its current secret.
    pub fn admit(&mut self, secrets: &Secrets, time: Timestamp) -> Result<(), UnknownSecret> {
        if self.secret.is_some_and(|secret| !secrets.includes(secret.id)) {
            return Err(UnknownSecret);
        }
        self.note_secret(secrets.current_id(), time);
        Ok(())
    }

    pub fn note_secret(&mut self, id: SecretId, time: Timestamp) {
        if self.secret.is_none_or(|secret| secret.id != id) {
            self.secret = Some(CurrentSecret { id, since: time });
        }
    }
}
