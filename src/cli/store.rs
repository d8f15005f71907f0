//! `rouse store copy`.

use std::path::Path;
use std::sync::Arc;

use crate::config::{RedisUrl, Settings, StoreBackend};
use crate::store::copy::{self, Client};
use crate::store::embedded::{self, Directory};
use crate::store::{Store, Surroundings, redis};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy all that a stopped node or cluster has stored to an empty store
    Copy {
        /// A data directory or a Redis URL; `store` stands for that setting, and keeps a password out of `ps`
        from: String,
        /// The same. A directory is made if need be
        to: String,
    },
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

    fn open(&self, around: Surroundings) -> Result<Box<dyn Store>, String> {
        match self {
            Self::Directory(path) => Ok(Box::new(embedded::Store::open(Directory::open(path)?, around)?)),
            Self::Redis(url) => {
                let store = redis::Store::open(url, around)?;
                let Some(node) = store.others.first() else { return Ok(Box::new(store)) };
                store.close();
                Err(format!(
                    "the node {node} is using Redis at {url}; stop every node, and wait out redis.lease if one was killed or failed to start"
                ))
            }
        }
    }
}

pub fn run(Command::Copy { from, to }: &Command, settings: Settings) -> Result<(), String> {
    let (from, to, settings) =
        (Place::read(from, &settings)?, Place::read(to, &settings)?, Arc::new(settings));
    if let Place::Directory(path) = &from
        && !Directory::holds_store(path)
    {
        return Err(format!("{} holds no store; give a server's data_dir", path.display()));
    }
    let source = Client::open(&settings, |around| from.open(around))?;
    let copied = copy::copy(&source, &Client::open(&settings, |around| to.open(around))?)?;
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
