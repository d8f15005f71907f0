//! A compact session on its way to another process. Saving consumes the session, so only one process has its keys.

use serde::{Deserialize, Serialize};

use super::protection::{CONTENT_BYTES_MAX, Opener, SavedKeys, Sealer};
use super::{Compact, KEY_UPDATE_HEADER, RECORDS_WITHOUT_DATA_MAX, SessionError};

/// Part of the handover's record, whose version covers it.
#[derive(Deserialize, Serialize)]
pub struct SavedSession {
    sealing: Option<SavedKeys>,
    opening: Option<SavedKeys>,
    records_max: u64,
    content_bytes_max: u16,
    key_update_bytes: u8,
    records_without_data: u8,
    owes_key_update: bool,
    has_refused_renegotiation: bool,
}

impl Compact {
    pub fn save(self) -> SavedSession {
        SavedSession {
            sealing: self.sealer.map(Sealer::save),
            opening: self.opener.map(Opener::save),
            records_max: self.records_max,
            content_bytes_max: self.content_bytes_max,
            key_update_bytes: self.key_update_bytes,
            records_without_data: self.records_without_data,
            owes_key_update: self.owes_key_update,
            has_refused_renegotiation: self.has_refused_renegotiation,
        }
    }

    pub fn restore(saved: SavedSession) -> Result<Self, SessionError> {
        let is_valid = (1..=CONTENT_BYTES_MAX).contains(&saved.content_bytes_max.into())
            && usize::from(saved.key_update_bytes) <= KEY_UPDATE_HEADER.len()
            && saved.records_without_data <= RECORDS_WITHOUT_DATA_MAX;
        if !is_valid {
            return Err(SessionError);
        }
        Ok(Self {
            sealer: saved.sealing.map(SavedKeys::restore).transpose()?.map(Sealer::new),
            opener: saved.opening.map(SavedKeys::restore).transpose()?.map(Opener::new),
            records_max: saved.records_max,
            content_bytes_max: saved.content_bytes_max,
            key_update_bytes: saved.key_update_bytes,
            records_without_data: saved.records_without_data,
            owes_key_update: saved.owes_key_update,
            has_refused_renegotiation: saved.has_refused_renegotiation,
        })
    }
}
