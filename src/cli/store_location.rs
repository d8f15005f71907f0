//! Where a store is, and how a `rouse store` command opens it while no server is using it.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::data_dir::DataDir;
use crate::config::{RedisUrl, Settings, StoreBackend};
use crate::store::embedded::{self, Directory};
use crate::store::{BlockingClient, Store, StoreContext, redis};

pub enum StoreLocation {
    Directory(DataDir),
    Redis(RedisUrl),
}

impl StoreLocation {
    /// Parses a command's argument: a data directory, a Redis URL, or `store` for the store in the settings.
    pub fn parse(text: &str, settings: &Settings) -> Result<Self> {
        let backend = match text {
            "store" => settings.store.clone(),
            url if url == "embedded" || url.contains("://") => StoreBackend::try_from(url.to_owned())?,
            path => return Ok(Self::Directory(DataDir::at(Path::new(path))?)),
        };
        Ok(match backend {
            StoreBackend::Embedded => Self::Directory(DataDir::at(&settings.data_dir)?),
            StoreBackend::Redis(url) => Self::Redis(url),
        })
    }

    /// Fails for a directory that holds no store, since opening it would create one.
    pub fn require_store(&self) -> Result<()> {
        if let Self::Directory(directory) = self
            && !Directory::holds_store(directory.path())
        {
            bail!("{} holds no store; give a server's data_dir", directory.path().display());
        }
        Ok(())
    }

    pub fn open(&self, settings: &Arc<Settings>) -> Result<OpenStore<'_>> {
        match self {
            Self::Directory(directory) => OpenStore::in_directory(directory, settings),
            Self::Redis(url) => {
                let client = BlockingClient::open(settings, |context| open_redis(url, context))?;
                Ok(OpenStore { client: Some(client), directory: None })
            }
        }
    }
}

fn open_redis(url: &RedisUrl, context: StoreContext) -> Result<Box<dyn Store>> {
    let store = redis::Store::open(url, context, 1)?;
    let Some(node) = store.other_nodes.first() else { return Ok(Box::new(store)) };
    store.close();
    bail!(
        "the node {node} is using Redis at {url}; stop every node, and wait out redis.lease if one was killed or failed to start"
    )
}

/// Opens the embedded store at `path` with the calling thread's identity.
pub fn open_embedded(path: &Path, settings: &Arc<Settings>) -> Result<BlockingClient> {
    BlockingClient::open(settings, |context| {
        Ok(Box::new(embedded::Store::open(Directory::open(path)?, context, 1)?))
    })
}

/// A client of an open store. An embedded store is opened, run and closed as the owner of its directory.
pub struct OpenStore<'a> {
    /// `None` only while this is being dropped.
    client: Option<BlockingClient>,
    directory: Option<&'a DataDir>,
}

impl<'a> OpenStore<'a> {
    pub fn in_directory(directory: &'a DataDir, settings: &Arc<Settings>) -> Result<Self> {
        let client = directory.as_owner(|path| open_embedded(path, settings))?;
        Ok(Self { client: Some(client), directory: Some(directory) })
    }
}

impl Deref for OpenStore<'_> {
    type Target = BlockingClient;

    fn deref(&self) -> &BlockingClient {
        self.client.as_ref().expect("the store is open until it is dropped")
    }
}

impl Drop for OpenStore<'_> {
    fn drop(&mut self) {
        let Some(directory) = self.directory else { return };
        // Closing the store may write or remove files. If no thread can be started, the client is dropped here.
        let client = self.client.take();
        _ = directory.as_owner(|_| {
            drop(client);
            Ok(())
        });
    }
}
