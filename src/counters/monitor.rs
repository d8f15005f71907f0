//! What monitors count.

use super::Counter;

#[derive(Debug, Default)]
pub struct Monitors {
    pub by_status: [Counter; 5],
    pub backlog_bytes: Counter,
    /// Each of these three counts an event once for each monitor.
    pub recorded: Counter,
    pub sent: Counter,
    pub dropped: Counter,
    pub refusals: Counter,
    pub failed_calls: Counter,
}
