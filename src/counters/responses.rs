//! Counts HTTP responses by status.

use super::Counter;

/// Every final status that a shard sends.
const STATUSES: [u16; 18] =
    [101, 200, 201, 204, 400, 401, 403, 404, 405, 408, 410, 413, 417, 426, 429, 431, 501, 503];

#[derive(Debug, Default)]
pub struct Responses([Counter; STATUSES.len()]);

impl Responses {
    pub fn count(&self, status: u16) {
        STATUSES.binary_search(&status).into_iter().for_each(|index| self.0[index].add(1));
    }
}

impl super::Totals {
    pub fn responses(&self) -> [(u16, u64); STATUSES.len()] {
        std::array::from_fn(|index| (STATUSES[index], self.sum(|all| &all.responses.0[index])))
    }
}
