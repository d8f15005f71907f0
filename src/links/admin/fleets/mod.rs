//! `/api/fleets`, and the inventory at `/api/devices`.

pub mod codes;
pub mod inventory;
pub mod summary;

use axum::http::StatusCode;

use super::Admin;
use super::api::Failure;
use crate::store::Fleet;

pub fn named(admin: &Admin, name: &str) -> Result<Fleet, Failure> {
    let unknown = || {
        Failure(
            StatusCode::NOT_FOUND,
            "there is no such fleet in the settings; GET /api/fleets lists them".into(),
        )
    };
    admin.census.fleets.load().named(name).cloned().ok_or_else(unknown)
}
