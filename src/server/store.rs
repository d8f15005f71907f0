//! Opens the store that the settings name, with the secrets that go with it.

use std::sync::Arc;

use crate::config::{SecretKey, Settings, StoreBackend};
use crate::counters::Totals;
use crate::io::host;
use crate::links::admin::metrics::RetiredUses;
use crate::model::{Clock, Secrets};
use crate::shard::Router;
use crate::store::embedded::{self, Directory};
use crate::store::{Store, StoreContext, redis};

pub fn open_store(
    settings: &Arc<Settings>,
    totals: &Totals,
    router: Router,
) -> Result<(Box<dyn Store>, Arc<Secrets>), String> {
    let secrets_with = |current: &SecretKey| {
        let retired = settings.secrets.get(1..).unwrap_or_default();
        let secrets = Arc::new(Secrets::new(current, settings.next_secret.as_ref(), retired));
        totals.registry().register_collector(Box::new(RetiredUses(secrets.clone())));
        secrets
    };
    let context = |secrets: &Arc<Secrets>| StoreContext {
        settings: settings.clone(),
        counters: totals.enrol(),
        clock: Clock::start(),
        secrets: Some(secrets.clone()),
        sink: Box::new(move || Box::new(router.clone())),
        trim_memory: host::trim_memory,
    };
    match &settings.store {
        StoreBackend::Embedded => {
            let directory = Directory::open(&settings.data_dir)?;
            let secrets =
                secrets_with(&settings.secrets.first().cloned().map_or_else(|| directory.secret(), Ok)?);
            Ok((Box::new(embedded::Store::open(directory, context(&secrets))?), secrets))
        }
        StoreBackend::Redis(url) => {
            let secrets =
                secrets_with(settings.secrets.first().ok_or("a store in Redis needs secrets; set them")?);
            Ok((Box::new(redis::Store::open(url, context(&secrets))?), secrets))
        }
    }
}
