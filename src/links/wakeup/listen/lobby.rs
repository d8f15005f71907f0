//! Bounds a proxy's connections so that strangers cannot keep a push server out.

use std::collections::BTreeMap;

use tokio::task::AbortHandle;

/// Each may hold a request's head, so this bounds their memory too.
const STRANGERS_MAX: usize = 1024;

/// The open connections, oldest first. When there are too many, the oldest makes way: a caller that means
/// business is known after one request, and one that stalls stays a stranger.
pub struct Lobby {
    strangers: BTreeMap<u64, AbortHandle>,
    known: BTreeMap<u64, AbortHandle>,
    strangers_max: usize,
    known_max: usize,
    serial: u64,
}

impl Lobby {
    pub fn new(room: usize) -> Self {
        let strangers_max = (room / 2).clamp(1, STRANGERS_MAX);
        let known_max = room.saturating_sub(strangers_max).max(1);
        Self { strangers: BTreeMap::new(), known: BTreeMap::new(), strangers_max, known_max, serial: 0 }
    }

    /// `spawn` is given the connection's number, and starts its task.
    pub fn enter(&mut self, spawn: impl FnOnce(u64) -> AbortHandle) {
        self.serial += 1;
        self.strangers.insert(self.serial, spawn(self.serial));
        trim(&mut self.strangers, self.strangers_max);
    }

    pub fn recognise(&mut self, connection: u64) {
        if let Some(task) = self.strangers.remove(&connection) {
            trim(&mut self.known, self.known_max - 1);
            self.known.insert(connection, task);
        }
    }

    pub fn leave(&mut self, connection: u64) {
        self.strangers.remove(&connection).or_else(|| self.known.remove(&connection));
    }
}

fn trim(tasks: &mut BTreeMap<u64, AbortHandle>, most: usize) {
    if tasks.len() > most
        && let Some((_, oldest)) = tasks.pop_first()
    {
        oldest.abort();
    }
}
