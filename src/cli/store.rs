//! `rouse store`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::config::{RedisUrl, Settings, StoreBackend};
use crate::store::copy::{self, Client};
use crate::store::embedded::repair::{self, Finding, Summary};
use crate::store::embedded::{self, Directory};
use crate::store::{Notice, NoticeSink, Request, Store, StoreContext, redis};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy a running server's store and secret to a new data directory
    Backup {
        /// A new or empty directory
        to: PathBuf,
        #[command(flatten)]
        server: super::upgrade::Flags,
    },
    /// Copy all that a stopped node or cluster has stored to an empty store
    Copy {
        /// A data directory or a Redis URL; `store` stands for that setting, and keeps a password out of `ps`
        from: String,
        /// The same. A directory is made if need be
        to: String,
    },
    /// Save all that can be read of a stopped node's damaged data directory to a new one, and list what cannot
    Repair {
        /// The data directory, which is left as it is; `store` stands for the one in the settings
        from: String,
        /// A new or empty directory, on a disk with room for twice the store
        to: PathBuf,
    },
    /// Have a cluster go on without the data that its Redis has lost. Senders are then told that it is gone
    StartAfresh,
    /// Let a stopped node or cluster start without the secret that it last used. All that it made is then invalid
    ForgetSecret,
}

impl Command {
    /// The settings that its flags give, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
        if let Self::Backup { server, .. } = self { server.settings() } else { Vec::new() }
    }
}

enum Place {
    Directory(Box<Path>),
    Redis(RedisUrl),
}

impl Place {
    fn read(text: &str, settings: &Settings) -> Result<Self, String> {
        let backend = match text {
            "store" => settings.store.clone(),
            url if url == "embedded" || url.contains("://") => url.to_owned().try_into()?,
            path => return Ok(Self::Directory(Path::new(path).into())),
        };
        Ok(match backend {
            StoreBackend::Embedded => Self::Directory(settings.data_dir.as_path().into()),
            StoreBackend::Redis(url) => Self::Redis(url),
        })
    }

    fn expect_store(&self) -> Result<(), String> {
        match self {
            Self::Directory(path) if !Directory::holds_store(path) => {
                Err(format!("{} holds no store; give a server's data_dir", path.display()))
            }
            _ => Ok(()),
        }
    }

    fn open(&self, context: StoreContext) -> Result<Box<dyn Store>, String> {
        match self {
            Self::Directory(path) => Ok(Box::new(embedded::Store::open(Directory::open(path)?, context, 1)?)),
            Self::Redis(url) => {
                let store = redis::Store::open(url, context, 1)?;
                let Some(node) = store.others.first() else { return Ok(Box::new(store)) };
                store.close();
                Err(format!(
                    "the node {node} is using Redis at {url}; stop every node, and wait out redis.lease if one was killed or failed to start"
                ))
            }
        }
    }
}

pub fn run(command: &Command, settings: Settings) -> Result<(), String> {
    match command {
        Command::Backup { to, .. } => super::backup::run(to, settings.into()),
        Command::Copy { from, to } => copy(from, to, settings.into()),
        Command::Repair { from, to } => repair(from, to, &settings),
        Command::StartAfresh => start_afresh(settings.into()),
        Command::ForgetSecret => forget_secret(settings.into()),
    }
}

fn start_afresh(settings: Arc<Settings>) -> Result<(), String> {
    let StoreBackend::Redis(url) = &settings.store else {
        return Err(
            "store is embedded, and this command is for Redis; give the nodes' settings with --config".into(),
        );
    };
    redis::Store::start_afresh(url, StoreContext::bare(settings.clone(), Box::new(|| Box::new(Unheard))))?;
    println!(
        "The store has started afresh. Running nodes now close their devices, so that those register again."
    );
    Ok(())
}

/// For a store that is asked nothing.
struct Unheard;

impl NoticeSink for Unheard {
    fn send(&mut self, _: Notice) {}

    fn flush(&mut self) {}
}

fn forget_secret(settings: Arc<Settings>) -> Result<(), String> {
    let place = Place::read("store", &settings)?;
    place.expect_store()?;
    let client = Client::open(&settings, |context| place.open(context))?;
    let changed = client.metadata().and_then(|mut metadata| {
        metadata.secret = None;
        client.ask(Request::SetMetadata { metadata, time: client.store.clock().now().time })
    });
    changed.map_err(|refusal| format!("cannot change the store: {}", client.explain(refusal)))?;
    println!(
        "The next server may start with any secrets. What a secret that it lacks has made will be invalid."
    );
    Ok(())
}

fn copy(from: &str, to: &str, settings: Arc<Settings>) -> Result<(), String> {
    let (from, to) = (Place::read(from, &settings)?, Place::read(to, &settings)?);
    from.expect_store()?;
    let source = Client::open(&settings, |context| from.open(context))?;
    let copied = copy::copy(&source, &Client::open(&settings, |context| to.open(context))?)?;
    println!("Copied {copied}.");

    let secret = if let Place::Directory(path) = &from { Directory::secret_file(path) } else { None };
    match (secret, &to) {
        (Some(secret), Place::Directory(path)) => {
            Directory::open(path)?.adopt_secret(&secret)?;
            println!("The generated secret is in {} too.", path.display());
        }
        (Some(secret), Place::Redis(_)) => println!(
            "Devices' tokens and push URLs need the generated secret. On every node set secrets = [\"…\"] to the \
             line in {}, or if secrets was set, keep that.",
            secret.display()
        ),
        (None, _) => println!("Devices' tokens and push URLs need the same setting of secrets as before."),
    }
    Ok(())
}

fn repair(from: &str, to: &Path, settings: &Settings) -> Result<(), String> {
    let (Place::Directory(from), false) =
        (Place::read(from, settings)?, to.to_string_lossy().contains("://"))
    else {
        return Err(
            "this command is for an embedded store's data directory, and not for Redis; repair that with \
                    redis-check-aof, or restore its backup"
                .into(),
        );
    };
    // A repair goes on though nobody reads its list.
    let mut print = |finding: Finding| _ = super::print_all(format!("{finding}\n").as_bytes());
    let Summary { saved, findings, has_unreadable, lost_subscriptions, lost_messages } =
        repair::repair(&from, to, settings, &mut print)?;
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
    let (from, to) = (from.display(), to.display());
    let advice = format!(
        "{from} is unchanged. Start the server with --data-dir {to}, or move {from} aside and put {to} in its place. \
         The server's user must own {to}."
    );
    super::print_all(format!("Saved {saved}.\n{verdict}\n{advice}\n").as_bytes())
}
