//! The command's side of a backup: it writes a new data directory.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use super::Part;
use crate::store::embedded::database::Database;
use crate::store::embedded::directory::{Directory, FORMAT};
use crate::store::embedded::disk::SegmentName;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::journal::Folder;

const CACHE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub records: u64,
    /// It is too high by the records that have been replaced or removed since their last compaction.
    pub estimated_records: u64,
    pub bytes: u64,
}

/// Makes a data directory `to` of what the server at `from` sends, with the generated secret if there is one. A failure
/// leaves it empty, and an interruption leaves it with no format, which no server opens.
pub fn receive(
    input: &mut dyn Read,
    from: &Path,
    to: &Path,
    tell: &mut dyn FnMut(Progress),
) -> Result<Progress, String> {
    let mut directory = Directory::create_unfinished(to, from, "backup")?;
    let outcome = fill(&mut directory, input, from, tell);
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
    tell: &mut dyn FnMut(Progress),
) -> Result<Progress, String> {
    let to = directory.path().display().to_string();
    let unwritable = |fault: Fault| format!("cannot write to {to}: {fault}; {}", fault.advice());
    let mut next = || match Part::read(input) {
        Ok(Part::Failed(cause)) => Err(cause),
        Ok(part) => Ok(part),
        Err(error) => Err(format!("the server stopped sending: {error}; see its log, and back up again")),
    };
    let Part::Start { format: FORMAT, records: estimated_records } = next()? else {
        return Err(
            "the server's store is in another format than this command's; use the server's own binary".into(),
        );
    };
    // First, since a server refuses a directory that has a store and no format.
    let database = Database::open(&directory.store(), CACHE_BYTES).map_err(unwritable)?;
    if let Some(file) = Directory::secret_file(from) {
        directory.adopt_secret(&file)?;
    }
    let (mut progress, mut part) = (Progress { estimated_records, ..Progress::default() }, next()?);
    while let Part::Journal { thread, frames } = &part {
        write_journal(directory, *thread, frames).map_err(|error| unwritable(error.into()))?;
        progress.bytes += frames.len() as u64;
        tell(progress);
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
            tell(progress);
            part = next()?;
        }
        ingestion.finish().map_err(|error| unwritable(error.into()))?;
    }
    if !matches!(part, Part::End) {
        return Err("the server sent what this command does not know; use the server's own binary".into());
    }
    drop(database);
    directory.write_format().map_err(|error| unwritable(error.into()))?;
    Ok(progress)
}

fn write_journal(directory: &Directory, thread: usize, frames: &[u8]) -> std::io::Result<()> {
    let folder = Folder(directory.journals());
    fs::create_dir_all(&folder.0)?;
    let mut file = File::create(folder.path(SegmentName { thread, number: 0 }))?;
    file.write_all(frames)?;
    file.sync_all()?;
    File::open(&folder.0)?.sync_all()
}
