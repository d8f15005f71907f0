//! One thread's records in memory: those that differ from the tables, and some that were read recently.

mod fetched;
mod sorted_map;
mod write_back;

pub use self::fetched::{Fetched, Found, View, fetch_all};
pub use self::write_back::{Cache, Change, Eviction};
