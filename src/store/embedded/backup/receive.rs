//! The command's side of a backup: it writes a new data directory.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::part::Part;
use crate::store::embedded::database::Database;
use crate::store::embedded::directory::{Directory, FORMAT};
use crate::store::embedded::disk::SegmentName;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::journal::SegmentFolder;
use crate::store::embedded::open_error::OpenError;

const CACHE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub records: u64,
    /// An overestimate, since it includes records that were replaced or removed since their last compaction.
    pub estimated_records: u64,
    pub bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    #[error(transparent)]
    Directory(#[from] OpenError),
    /// Holds the server's own message, as it came over the socket.
    #[error("{0}")]
    Refused(String),
    #[error("the server stopped sending: {0}; see its log, and back up again")]
    Interrupted(io::Error),
    #[error("the server's store is in another format than this command's; use the server's own binary")]
    OtherFormat,
    #[error("the server sent what this command does not know; use the server's own binary")]
    UnexpectedPart,
    #[error("cannot write to {path}: {error}; {}", .error.advice())]
    Write { path: PathBuf, error: StorageError },
}

/// Creates the data directory `to` from what the server at `from` sends, and copies the generated secret if there is
/// one. A failure leaves `to` empty. An interruption leaves it with no `format` file, so that no server opens it.
pub fn receive(
    input: &mut dyn Read,
    from: &Path,
    to: &Path,
    on_progress: &mut dyn FnMut(Progress),
) -> Result<Progress, ReceiveError> {
    let mut directory = Directory::create_unfinished(to, from, "backup")?;
    let outcome = fill(&mut directory, input, from, on_progress);
    if outcome.is_err() {
        for entry in fs::read_dir(to).into_iter().flatten().flatten() {
            _ = fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path()));
        }
    }
    outcome
}

fn fill(
    directory: &mut Directory,
    input: &mut dyn Read,
    from: &Path,
    on_progress: &mut dyn FnMut(Progress),
) -> Result<Progress, ReceiveError> {
    let to = directory.path().to_owned();
    let unwritable = |error: StorageError| ReceiveError::Write { path: to.clone(), error };
    let mut next = || match Part::read(input) {
        Ok(Part::Failed(cause)) => Err(ReceiveError::Refused(cause)),
        Ok(part) => Ok(part),
        Err(error) => Err(ReceiveError::Interrupted(error)),
    };
    let Part::Start { format: FORMAT, records: estimated_records } = next()? else {
        return Err(ReceiveError::OtherFormat);
    };
    // The store is created first, since a server refuses a directory that has a store and no `format` file.
    let database = Database::open(&directory.store(), CACHE_BYTES).map_err(unwritable)?;
    if let Some(file) = Directory::secret_file(from) {
        directory.adopt_secret(&file)?;
    }
    let mut progress = Progress { estimated_records, ..Progress::default() };
    let mut part = next()?;
    while let Part::Journal { thread, frames } = &part {
        write_journal(directory, *thread, frames).map_err(|error| unwritable(error.into()))?;
        progress.bytes += frames.len() as u64;
        on_progress(progress);
        part = next()?;
    }
    for (index, table) in database.keyspaces.iter().enumerate() {
        let mut ingestion = table.start_ingestion().map_err(|error| unwritable(error.into()))?;
        while let Part::Records { keyspace, records } = &part
            && *keyspace == index
        {
            for (key, value) in records {
                ingestion.write(&**key, &**value).map_err(|error| unwritable(error.into()))?;
                progress.bytes += (key.len() + value.len()) as u64;
            }
            progress.records += records.len() as u64;
            on_progress(progress);
            part = next()?;
        }
        ingestion.finish().map_err(|error| unwritable(error.into()))?;
    }
    if !matches!(part, Part::End) {
        return Err(ReceiveError::UnexpectedPart);
    }
    drop(database);
    directory.write_format().map_err(|error| unwritable(error.into()))?;
    Ok(progress)
}

fn write_journal(directory: &Directory, thread: usize, frames: &[u8]) -> io::Result<()> {
    let folder = SegmentFolder(directory.journals());
    fs::create_dir_all(&folder.0)?;
    let mut file = File::create(folder.path(SegmentName { thread, number: 0 }))?;
    file.write_all(frames)?;
    file.sync_all()?;
    File::open(&folder.0)?.sync_all()
}
