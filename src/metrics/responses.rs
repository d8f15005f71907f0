//! Counts HTTP responses by status.

use super::Counter;

/// Every final status that a shard sends.
pub(super) const STATUSES: [u16; 18] =
    [101, 200, 201, 204, 400, 401, 403, 404, 405, 408, 410, 413, 417, 426, 429, 431, 501, 503];

#[derive(Debug, Default)]
pub struct Responses(pub(super) [Counter; STATUSES.len()]);

impl Responses {
    pub fn count(&self, status: u16) {
        if let Ok(index) = STATUSES.binary_search(&status) {
            self.0[index].add(1);
        }
    }
}
