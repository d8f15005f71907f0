//! `rouse store`: its subcommands, and those of them that copy, repair or reset a store.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};

use super::data_dir::DataDir;
use super::store_location::StoreLocation;
use crate::config::{Settings, StoreBackend};
use crate::store::embedded::Directory;
use crate::store::embedded::repair::{self, Finding, Summary};
use crate::store::{BlockingClient, copy};
use crate::store::{Notice, NoticeSink, Request, StoreContext, redis};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy a running server's store and secret to a new data directory
    Backup {
        /// A new or empty directory
        to: PathBuf,
        #[command(flatten)]
        server: super::upgrade::Flags,
    },
    /// Copy the store of a stopped node or cluster to an empty store
    Copy {
        /// A data directory or a Redis URL; `store` means the value of that setting, which keeps a password out of `ps`
        from: String,
        /// A data directory, a Redis URL or `store`. A directory is created if necessary
        to: String,
    },
    /// Recover what can be read of a stopped node's damaged data directory into a new one, and list what is lost
    Repair {
        /// The data directory, which is not changed; `store` means the one in the settings
        from: String,
        /// A new or empty directory, on a disk with room for twice the store
        to: PathBuf,
    },
    /// Let a cluster continue without the data that its Redis has lost. Senders are then told that those
    /// subscriptions are gone
    StartAfresh,
    /// Let a stopped node or cluster start without the secret that it last used. Tokens and push URLs made with that
    /// secret become invalid
    ForgetSecret,
}

impl Command {
    /// The settings that the subcommand's flags give, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
        if let Self::Backup { server, .. } = self { server.settings() } else { Vec::new() }
    }
}

pub fn run(command: &Command, settings: Settings) -> Result<()> {
    match command {
        Command::Backup { to, .. } => super::backup::run(to, settings.into()),
        Command::Copy { from, to } => copy(from, to, settings.into()),
        Command::Repair { from, to } => repair(from, to, &settings),
        Command::StartAfresh => start_afresh(settings.into()),
        Command::ForgetSecret => forget_secret(settings.into()),
    }
}

fn start_afresh(settings: Arc<Settings>) -> Result<()> {
    let StoreBackend::Redis(url) = &settings.store else {
        bail!("store is embedded, and this command is for Redis; give the nodes' settings with --config");
    };
    redis::Store::start_afresh(
        url,
        StoreContext::bare(settings.clone(), Box::new(|| Box::new(DiscardingSink))),
    )?;
    println!(
        "The store has started afresh. Running nodes now close their devices, so that those register again."
    );
    Ok(())
}

/// The sink for a store that is sent no requests.
struct DiscardingSink;

impl NoticeSink for DiscardingSink {
    fn send(&mut self, _: Notice) {}

    fn flush(&mut self) {}
}

fn forget_secret(settings: Arc<Settings>) -> Result<()> {
    let location = StoreLocation::parse("store", &settings)?;
    location.require_store()?;
    clear_secret(&*location.open(&settings)?)?;
    println!(
        "The next server may start with any secrets. What a secret that it lacks has made will be invalid."
    );
    Ok(())
}

/// Removes the store's record of which secret it was last used with.
fn clear_secret(client: &BlockingClient) -> Result<()> {
    let changed = client.metadata().and_then(|mut metadata| {
        metadata.secret = None;
        client.request(Request::SetMetadata { metadata, time: client.store.clock().now().time })
    });
    changed.map_err(|refusal| anyhow!("cannot change the store: {}", client.explain(refusal)))?;
    Ok(())
}

fn copy(from: &str, to: &str, settings: Arc<Settings>) -> Result<()> {
    let from = StoreLocation::parse(from, &settings)?;
    let to = StoreLocation::parse(to, &settings)?;
    from.require_store()?;
    let source = from.open(&settings)?;
    let copied = copy::copy(&source, &*to.open(&settings)?)?;
    println!("Copied {copied}.");

    let secret = match &from {
        StoreLocation::Directory(source) => Directory::secret_file(source.path()).map(|file| (source, file)),
        StoreLocation::Redis(_) => None,
    };
    match (secret, &to) {
        (Some((source, _)), StoreLocation::Directory(target)) => {
            target.copy_secret_from(source)?;
            println!("The generated secret is in {} too.", target.path().display());
        }
        (Some((_, secret)), StoreLocation::Redis(_)) => println!(
            "Devices' tokens and push URLs need the generated secret. On every node set secrets = [\"…\"] to the \
             line in {}, or if secrets was set, keep that.",
            secret.display()
        ),
        (None, _) => println!("Devices' tokens and push URLs need the same setting of secrets as before."),
    }
    Ok(())
}

fn repair(from: &str, to: &Path, settings: &Settings) -> Result<()> {
    let (StoreLocation::Directory(source), false) =
        (StoreLocation::parse(from, settings)?, to.to_string_lossy().contains("://"))
    else {
        bail!(
            "this command is for an embedded store's data directory, and not for Redis; repair that with \
                    redis-check-aof, or restore its backup"
        );
    };
    let target = DataDir::at(to)?;
    source.check_readable_for(&target)?;
    // The repair continues even if standard output is closed.
    let mut print = |finding: Finding| _ = super::print_all(format!("{finding}\n").as_bytes());
    let Summary { saved, findings, has_unreadable, lost_subscriptions, lost_messages } =
        target.fill_from(&source, |from, to| Ok(repair::repair(from, to, settings, &mut print)?))?;
    let verdict = if has_unreadable {
        format!(
            "Some of it could not be read. Devices' records show {lost_subscriptions} subscriptions and \
             {lost_messages} messages as lost. Where those records were lost too, more may be, and mail that was \
             acknowledged may come again. Senders are told that a lost subscription is gone."
        )
    } else if findings > 0 {
        "No record was lost.".into()
    } else {
        "No damage was found.".into()
    };
    let (from, to) = (source.path().display(), to.display());
    let advice = format!(
        "{from} is unchanged. Start the server with --data-dir {to}, or move {from} aside and put {to} in its place. \
         The server's user must own {to}."
    );
    super::print_all(format!("Saved {saved}.\n{verdict}\n{advice}\n").as_bytes())
}
