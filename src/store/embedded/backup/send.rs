//! The server's side of a backup. It delays checkpoints only while it reads the journals, and never delays a request.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use fjall::Readable;
use parking_lot::Mutex;

use super::part::Part;
use crate::store::embedded::directory::FORMAT;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::journal::{SegmentFolder, excerpt};
use crate::store::embedded::keys;
use crate::store::embedded::partition::Shared;
use crate::store::embedded::run_handles::RunHandles;

const PART_BYTES: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error("the store is read-only or closed; stop the server, and run the same command again")]
    NotWritable,
    #[error("cannot read the store: {0}; {advice}", advice = .0.advice())]
    Read(StorageError),
    #[error("the command stopped reading: {0}")]
    Write(io::Error),
}

/// Where backups are read from: the writable run, while there is one.
#[derive(Clone)]
pub struct Source {
    journals: PathBuf,
    run: Arc<Mutex<Option<RunHandles>>>,
}

impl Source {
    pub(in crate::store::embedded) fn new(journals: PathBuf) -> Self {
        Self { journals, run: Arc::default() }
    }

    pub(in crate::store::embedded) fn set(&self, run: Option<&RunHandles>) {
        *self.run.lock() = run.cloned();
    }

    pub fn has_run(&self) -> bool {
        self.run.lock().is_some()
    }

    pub fn send(&self, out: &mut dyn Write) -> Result<(), SendError> {
        let run = self.run.lock().clone().ok_or(SendError::NotWritable)?;
        run.shared.backups.fetch_add(1, Ordering::Relaxed);
        let outcome = self.send_run(&run, out);
        run.shared.backups.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    fn send_run(&self, run: &RunHandles, out: &mut dyn Write) -> Result<(), SendError> {
        let mut send = |part: Part| {
            // The backup stops if the run has ended, since the store cannot be reopened while this holds its tables.
            if !self.has_run() {
                return Err(SendError::NotWritable);
            }
            part.write(out).map_err(SendError::Write)
        };
        // The lock keeps checkpoints from committing, so no segment that the snapshot needs is reused.
        let lock = run.database.lock_writes().map_err(SendError::Read)?;
        let snapshot = run.database.fjall.snapshot();
        let keyspaces = &run.database.keyspaces;
        let tables = Vec::from_iter(keyspaces.iter().map(|keyspace| snapshot.iter(keyspace)));
        let journals = self.read_journals(run).map_err(SendError::Read)?;
        drop(lock);

        send(Part::Start {
            format: FORMAT,
            records: keyspaces.iter().map(|one| one.approximate_len() as u64).sum(),
        })?;
        for (thread, frames) in journals.into_iter().enumerate() {
            send(Part::Journal { thread, frames: frames.into() })?;
        }
        for (keyspace, table) in tables.into_iter().enumerate() {
            let mut records = Vec::new();
            let mut bytes = 0;
            for record in table {
                let (key, value) = record.into_inner().map_err(|error| SendError::Read(error.into()))?;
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

    fn read_journals(
        &self,
        RunHandles { database, shared, .. }: &RunHandles,
    ) -> Result<Vec<Vec<u8>>, StorageError> {
        let read = |(thread, synced)| {
            let checkpointed = database.get(&keys::of_thread(keys::CHECKPOINTS, thread))?;
            let checkpointed = checkpointed.map_or(Ok(0), |value| postcard::from_bytes::<u64>(&value))?;
            let frames = excerpt(
                &SegmentFolder(self.journals.clone()),
                shared.run.id,
                thread,
                checkpointed + 1..=synced,
            )?;
            frames.ok_or(StorageError::DamagedJournal { thread })
        };
        synced_at_one_moment(shared).into_iter().enumerate().map(read).collect()
    }
}

/// Each journal's last synced frame, all as of one moment. Journals cut at different moments could hold an effect
/// without its cause. The numbers only rise, so two readings that agree were also true in between.
fn synced_at_one_moment(shared: &Shared) -> Vec<u64> {
    let read = || Vec::from_iter(shared.inboxes.iter().map(|inbox| inbox.synced.load(Ordering::SeqCst)));
    loop {
        let first = read();
        let second = read();
        if first == second {
            return first;
        }
    }
}
