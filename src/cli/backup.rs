//! `rouse store backup`.

use std::io::{BufReader, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::print_all;
use crate::config::{Settings, StoreBackend};
use crate::server::control::{self, Command};
use crate::store::copy::Client;
use crate::store::embedded::backup::{self, Progress};
use crate::store::embedded::{self, Directory};
use crate::store::redis;

const PROGRESS_EVERY: Duration = Duration::from_secs(1);

pub fn run(to: &Path, settings: Arc<Settings>) -> Result<(), String> {
    let from = &settings.data_dir;
    if matches!(settings.store, StoreBackend::Redis(_)) {
        return Err(redis::NO_BACKUP.into());
    } else if to.to_string_lossy().contains("://") {
        return Err("a backup is a data directory; `rouse store copy` can then put that in Redis".into());
    } else if !Directory::holds_store(from) {
        return Err(format!("{} holds no store; give the server's --config or --data-dir", from.display()));
    }
    let Progress { records, bytes, .. } = match control::connect(Command::Backup, &settings, None)? {
        Some(server) => receive(server, from, to)?,
        None => copy_stopped(&settings, to)?,
    };
    // Recovery moves the journals into the tables, and shows that the copy opens.
    drop(open(to, &settings)?);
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

fn open(path: &Path, settings: &Arc<Settings>) -> Result<Client, String> {
    Client::open(settings, |context| Ok(Box::new(embedded::Store::open(Directory::open(path)?, context, 1)?)))
}

/// With no server running, this process has the store and stands in for one.
fn copy_stopped(settings: &Arc<Settings>, to: &Path) -> Result<Progress, String> {
    let client = open(&settings.data_dir, settings)?;
    let (reader, mut writer) = std::io::pipe().map_err(|error| format!("cannot make a pipe: {error}"))?;
    let store = &*client.store;
    std::thread::scope(|scope| {
        scope.spawn(move || {
            store.back_up(&mut writer).inspect_err(|cause| backup::refuse(&mut writer, cause))
        });
        receive(reader, &settings.data_dir, to)
    })
}

fn receive(input: impl Read, from: &Path, to: &Path) -> Result<Progress, String> {
    let mut show_at = Instant::now();
    backup::receive(&mut BufReader::new(input), from, to, &mut |progress| {
        if Instant::now() >= show_at {
            show_at = Instant::now() + PROGRESS_EVERY;
            let Progress { records, estimated_records, bytes } = progress;
            let size = ByteSize(bytes).display().si();
            // A backup goes on though nobody reads its progress.
            _ = writeln!(
                std::io::stderr(),
                "copied {records} of at most {estimated_records} records, {size}"
            );
        }
    })
}
