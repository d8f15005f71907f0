//! Keeps this node's copy of the registry (versions and monitors) up to date. It also stores a copy on every other
//! master, from which nodes can start while the first bucket is unreachable.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::clock_sync::StoredMetadata;
use super::identity::check_format;
use crate::mailbox::{self, Operation, Registry};
use crate::model::MessageId;
use crate::store::redis::error::OpenError;
use crate::store::redis::keys::{self, Bucket, FIRST_BUCKET, FORMAT};
use crate::store::redis::node::Requester;
use crate::store::redis::notifier::Notifier;
use crate::store::redis::records::Transactor;
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{Metadata, Notice, Refusal};

pub struct RegistryCopy {
    client: Rc<RetryingClient>,
    notifier: Rc<Notifier>,
    /// Used only to read.
    transactor: Transactor,
    revision: Cell<Option<MessageId>>,
    /// The copy that was last written to the other masters, and the buckets that it was written to.
    shared: RefCell<(Vec<u8>, Vec<Bucket>)>,
}

impl RegistryCopy {
    pub fn new(client: Rc<RetryingClient>, notifier: Rc<Notifier>) -> Self {
        let transactor = Transactor::new(client.clone(), 0);
        Self { client, notifier, transactor, revision: Cell::new(None), shared: RefCell::default() }
    }

    pub fn revision(&self) -> Option<MessageId> {
        self.revision.get()
    }

    /// Reads the registry again unless this node already has `revision`, and returns whether it did.
    pub async fn update(&self, revision: MessageId) -> Result<bool, Refusal> {
        let is_stale = self.revision.get() != Some(revision);
        if is_stale {
            self.replace(self.transactor.read(FIRST_BUCKET, mailbox::registry).await?);
            self.revision.set(Some(revision));
        }
        let view = self.client.node.view.load();
        if view.registry.consumer_nodes.values().any(|node| view.nodes.is_dead(*node)) {
            self.client.node.submit(Operation::ReleaseDeadConsumers, Requester::Nobody);
        }
        Ok(is_stale)
    }

    fn replace(&self, registry: Registry) {
        let registry = Arc::new(registry);
        self.client.node.change_view(|view| view.registry = registry.clone());
        self.notifier.send(Notice::Versions(registry.versions.clone().into()));
        self.notifier.send(Notice::RecordedKinds(registry.monitors.kinds()));
        self.notifier.send(Notice::MonitorsChanged);
    }

    /// Writes the metadata and the registry to every other master. Both must have just been read from the first
    /// bucket.
    pub async fn write_copies(&self) -> Result<(), Refusal> {
        let mut buckets = self.client.backend.status().first_of_each_master();
        buckets.retain(|bucket| *bucket != FIRST_BUCKET);
        if buckets.is_empty() {
            return Ok(());
        }
        let view = self.client.node.view.load_full();
        let stored = StoredMetadata { metadata: Metadata::clone(&view.metadata), id_offset: view.id_offset };
        let encoded = postcard::to_allocvec(&(FORMAT, stored, &*view.registry)).map_err(|_| BAD_REPLY)?;
        let copy = (encoded, buckets);
        if *self.shared.borrow() == copy {
            return Ok(());
        }
        let (encoded, buckets) = &copy;
        let write = |bucket: &Bucket| {
            let mut script = self.client.script(*bucket);
            script.add("SET", self.client.key(*bucket, keys::COPY)).bytes(&encoded[..]);
            self.client.run::<()>(*bucket, script)
        };
        for outcome in join_all(buckets.iter().map(write)).await {
            outcome?;
        }
        self.shared.replace(copy);
        Ok(())
    }

    /// Loads the registry from the newest copy on the other masters, and returns that copy's metadata and bucket.
    /// This is for a start while the first bucket is unreachable.
    pub async fn start_from_copy(&self) -> Result<Option<(StoredMetadata, Bucket)>, OpenError> {
        let mut copies = Vec::new();
        for bucket in self.client.backend.status().first_of_each_master() {
            let mut script = self.client.script(bucket);
            script.add("GET", self.client.key(bucket, keys::COPY));
            let Ok((Some(copy),)) = self.client.run::<(Option<Vec<u8>>,)>(bucket, script).await else {
                continue;
            };
            let Ok((format, rest)) = postcard::take_from_bytes(&copy) else { continue };
            check_format(format)?;
            if let Ok((stored, registry)) = postcard::from_bytes::<(StoredMetadata, Registry)>(rest) {
                copies.push((stored, registry, bucket));
            }
        }
        let newest = copies.into_iter().max_by_key(|(stored, ..)| stored.metadata.timeline.running_until());
        let Some((stored, registry, bucket)) = newest else { return Ok(None) };
        self.replace(registry);
        Ok(Some((stored, bucket)))
    }
}
