//! An enrolment code. It is a sealed token, so a wrong or expired one is refused without the store.

use serde::{Deserialize, Serialize};

use crate::model::{CodeId, FleetId, NameDigest, Purpose, Secrets, Timestamp};

/// The content of a code, in postcard's encoding.
#[derive(Deserialize, Serialize)]
pub struct Code {
    pub fleet: FleetId,
    pub name: NameDigest,
    pub id: CodeId,
    pub expires_at: Timestamp,
}

impl Code {
    pub fn seal(&self, secrets: &Secrets) -> String {
        secrets.seal(Purpose::EnrolmentCode, &postcard::to_allocvec(self).unwrap_or_default())
    }

    pub fn open(secrets: &Secrets, text: &str) -> Option<Self> {
        postcard::from_bytes(&secrets.open(Purpose::EnrolmentCode, text)?).ok()
    }
}
