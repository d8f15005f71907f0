//! `/api/fleets`, and the inventory at `/api/devices`.

pub mod codes;
pub mod inventory;
pub mod summary;

use super::Admin;
use super::error::ApiError;
use crate::store::Fleet;

pub fn named(admin: &Admin, name: &str) -> Result<Fleet, ApiError> {
    admin.census.fleets.load().named(name).cloned().ok_or(ApiError::UnknownFleet)
}
