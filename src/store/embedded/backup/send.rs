//! The server's side of a backup. It holds up checkpoints only while it reads the journals, and no request at all.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use fjall::Readable;
use parking_lot::Mutex;

use super::Part;
use crate::store::embedded::directory::FORMAT;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::journal::{Folder, excerpt};
use crate::store::embedded::keys;
use crate::store::embedded::partition::Shared;
use crate::store::embedded::table_watch::Watched;

const PART_BYTES: usize = 256 << 10;

const NO_RUN: &str = "the store is read-only or closed; stop the server, and run the same command again";

/// The writable run, while there is one.
#[derive(Clone)]
pub struct Source {
    journals: PathBuf,
    run: Arc<Mutex<Option<Watched>>>,
}

impl Source {
    pub(in crate::store::embedded) fn new(journals: PathBuf) -> Self {
        Self { journals, run: Arc::default() }
    }

    pub(in crate::store::embedded) fn set(&self, run: Option<&Watched>) {
        *self.run.lock() = run.cloned();
    }

    pub fn has_run(&self) -> bool {
        self.run.lock().is_some()
    }

    pub fn send(&self, out: &mut dyn Write) -> Result<(), String> {
        let run = self.run.lock().clone().ok_or(NO_RUN)?;
        run.shared.backups.fetch_add(1, Ordering::Relaxed);
        let outcome = self.send_run(&run, out);
        run.shared.backups.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    fn send_run(&self, run: &Watched, out: &mut dyn Write) -> Result<(), String> {
        let unreadable = |fault: Fault| format!("cannot read the store: {fault}; {}", fault.advice());
        let mut send = |part: Part| {
            // The store cannot be reopened while this has its tables.
            if !self.has_run() {
                return Err(NO_RUN.to_owned());
            }
            part.write(out).map_err(|error| format!("the command stopped reading: {error}"))
        };
        // With no checkpoint, no segment that the snapshot needs is written over.
        let lock = run.database.lock_writes().map_err(unreadable)?;
        let (snapshot, keyspaces) = (run.database.fjall.snapshot(), &run.database.keyspaces);
        let tables = Vec::from_iter(keyspaces.iter().map(|keyspace| snapshot.iter(keyspace)));
        let journals = self.read_journals(run).map_err(unreadable)?;
        drop(lock);

        send(Part::Start {
            format: FORMAT,
            records: keyspaces.iter().map(|one| one.approximate_len() as u64).sum(),
        })?;
        for (thread, frames) in journals.into_iter().enumerate() {
            send(Part::Journal { thread, frames: frames.into() })?;
        }
        for (keyspace, table) in tables.into_iter().enumerate() {
            let (mut records, mut bytes) = (Vec::new(), 0);
            for record in table {
                let (key, value) = record.into_inner().map_err(|error| unreadable(error.into()))?;
                bytes += key.len() + value.len();
                // The copy starts with no garbage.
                if *key != *keys::GARBAGE.bytes() {
                    records.push((Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)));
                }
                if bytes >= PART_BYTES {
                    bytes = 0;
                    send(Part::Records { keyspace, records: std::mem::take(&mut records) })?;
                }
            }
            send(Part::Records { keyspace, records })?;
        }
        send(Part::End)
    }

    fn read_journals(&self, Watched { database, shared, .. }: &Watched) -> Result<Vec<Vec<u8>>, Fault> {
        let read = |(thread, synced)| {
            let checkpointed = database.get(&keys::of_thread(keys::CHECKPOINTS, thread))?;
            let checkpointed = checkpointed.map_or(Ok(0), |value| postcard::from_bytes::<u64>(&value))?;
            let frames =
                excerpt(&Folder(self.journals.clone()), shared.run.id, thread, checkpointed + 1..=synced)?;
            frames.ok_or(Fault::Journal { thread })
        };
        synced_at_one_moment(shared).into_iter().enumerate().map(read).collect()
    }
}

/// Journals that were cut at different moments could have an effect without its cause. The numbers only rise, so two
/// readings that agree were both true in between.
fn synced_at_one_moment(shared: &Shared) -> Vec<u64> {
    let read = || Vec::from_iter(shared.inboxes.iter().map(|inbox| inbox.synced.load(Ordering::SeqCst)));
    loop {
        let (first, second) = (read(), read());
        if first == second {
            return first;
        }
    }
}
