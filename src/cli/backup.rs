//! `rouse store backup`: copies a consistent snapshot of an embedded store to a new data directory.

use std::io::{BufReader, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bytesize::ByteSize;

use super::data_dir::DataDir;
use super::print_all;
use super::store_location::{OpenStore, open_embedded};
use crate::config::{Settings, StoreBackend};
use crate::server::control::{self, Command};

use crate::store::embedded::Directory;
use crate::store::embedded::backup::{self, Progress};
use crate::store::redis;

const PROGRESS_EVERY: Duration = Duration::from_secs(1);

pub fn run(to: &Path, settings: Arc<Settings>) -> Result<()> {
    let from = &settings.data_dir;
    if matches!(settings.store, StoreBackend::Redis(_)) {
        bail!(redis::NO_BACKUP);
    } else if to.to_string_lossy().contains("://") {
        bail!("a backup is a data directory; `rouse store copy` can then put that in Redis");
    } else if !Directory::holds_store(from) {
        bail!("{} holds no store; give the server's --config or --data-dir", from.display());
    }
    let source = DataDir::at(from)?;
    let target = DataDir::at(to)?;
    let server = control::connect(Command::Backup, &settings, None)?;
    let Progress { records, bytes, .. } = match server {
        Some(server) => receive(server, &source, &target, &settings)?,
        None => back_up_stopped_store(&source, &target, &settings)?,
    };
    let secret = match Directory::secret_file(to) {
        Some(_) if settings.secrets.is_empty() => "The generated secret is there too.",
        _ => "Devices' tokens and push URLs need the same setting of secrets, so keep the settings with it.",
    };
    let (size, to) = (ByteSize(bytes).display().si(), to.display());
    print_all(
        format!("Backed up {records} records and their journals, {size} in all, to {to}.\n{secret}\n")
            .as_bytes(),
    )
}

/// With no server running, this process opens the store and sends the backup to itself through a pipe.
fn back_up_stopped_store(source: &DataDir, target: &DataDir, settings: &Arc<Settings>) -> Result<Progress> {
    let client = OpenStore::in_directory(source, settings)?;
    let (reader, mut writer) = std::io::pipe().map_err(|error| anyhow!("cannot make a pipe: {error}"))?;
    let store = &*client.store;
    std::thread::scope(|scope| {
        scope.spawn(move || {
            if let Err(error) =
                source.as_owner(|_| store.back_up(&mut writer).map_err(anyhow::Error::from_boxed))
            {
                backup::refuse(&mut writer, &error.to_string());
            }
        });
        receive(reader, source, target, settings)
    })
}

/// Writes the backup that arrives on `input` to `target`.
fn receive(
    input: impl Read + Send,
    source: &DataDir,
    target: &DataDir,
    settings: &Arc<Settings>,
) -> Result<Progress> {
    target.fill_from(source, |from, to| {
        let progress = backup::receive(&mut BufReader::new(input), from, to, &mut progress_printer())?;
        // Opening the copy replays its journals into its tables, and proves that it opens.
        drop(open_embedded(to, settings)?);
        Ok(progress)
    })
}

fn progress_printer() -> impl FnMut(Progress) {
    let mut show_at = Instant::now();
    move |progress| {
        if Instant::now() >= show_at {
            show_at = Instant::now() + PROGRESS_EVERY;
            let Progress { records, estimated_records, bytes } = progress;
            let size = ByteSize(bytes).display().si();
            // The backup continues even if standard error is closed.
            _ = writeln!(
                std::io::stderr(),
                "copied {records} of at most {estimated_records} records, {size}"
            );
        }
    }
}
