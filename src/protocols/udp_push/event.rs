//! A change to a folder, and the JSON that raises one.

use serde::{Deserialize, Serialize};

use crate::wire::json::Value;

/// Open-Xchange reads ids as Java's `int`.
pub const ID_MAX: u32 = i32::MAX as u32;

const USERS_MAX: usize = 100_000;
/// Open-Xchange's number for the mail module.
const MAIL: u32 = 19;

/// What an event is taken to cost in memory beside its users.
const OVERHEAD_BYTES: usize = 256;

/// A user, whose id means something only within its context.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, Hash)]
pub struct User {
    pub id: u32,
    pub context: u32,
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq, Hash)]
pub struct Event {
    pub folder: u32,
    pub module: u32,
    pub context: u32,
    /// Sorted and without duplicates, so that equivalent events compare equal and no user is told twice.
    users: Box<[u32]>,
}

/// What is wrong with an event's JSON.
#[derive(Debug, thiserror::Error)]
pub enum FieldError {
    #[error("{0} must be a whole number from 0 to {ID_MAX}")]
    NotId(&'static str),
    #[error("users must be an array of 1 to {USERS_MAX} ids, each from 0 to {ID_MAX}")]
    Users,
}

impl Event {
    pub fn new(folder: u32, module: u32, context: u32, mut users: Vec<u32>) -> Self {
        users.sort_unstable();
        users.dedup();
        Self { folder, module, context, users: users.into() }
    }

    /// Reads the body of `POST /api/udp-push/events`.
    pub fn read(body: Value) -> Result<Self, FieldError> {
        let id = |value: Value| u32::try_from(value.whole()?).ok().filter(|id| *id <= ID_MAX);
        let field = |name| id(body.get(name)).ok_or(FieldError::NotId(name));
        let (folder, module, context) = (field("folder")?, field("module")?, field("context")?);
        let users: Option<Vec<_>> = body.get("users").items().take(USERS_MAX + 1).map(id).collect();
        let users = users.filter(|users| (1..=USERS_MAX).contains(&users.len())).ok_or(FieldError::Users)?;
        Ok(Self::new(folder, module, context, users))
    }

    pub fn users(&self) -> &[u32] {
        &self.users
    }

    pub fn is_mail(&self) -> bool {
        self.module == MAIL
    }

    pub fn bytes(&self) -> usize {
        OVERHEAD_BYTES + size_of_val(self.users())
    }
}
