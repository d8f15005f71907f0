//! Opens the store that the settings name, with the secrets that go with it.

use std::sync::Arc;

use crate::config::{Settings, StoreBackend};
use crate::counters::Totals;
use crate::io::host;
use crate::model::Secrets;
use crate::shard::Router;
use crate::store::embedded::{self, Directory};
use crate::store::{Store, Surroundings, redis};

pub fn open_store(
    settings: &Arc<Settings>,
    totals: &Totals,
    router: Router,
) -> Result<(Box<dyn Store>, Secrets), String> {
    let surroundings = Surroundings {
        settings: settings.clone(),
        counters: totals.enrol(),
        outlet: Box::new(move || Box::new(router.clone())),
        trim_memory: host::trim_memory,
    };
    let set = settings.secrets.first().cloned();
    let (current, store): (_, Box<dyn Store>) = match &settings.store {
        StoreBackend::Embedded => {
            let directory = Directory::open(&settings.data_dir)?;
            (
                set.map_or_else(|| directory.secret(), Ok)?,
                Box::new(embedded::Store::open(directory, surroundings)?),
            )
        }
        StoreBackend::Redis(url) => {
            let rule = "nodes that share Redis must share their secrets; make one with `openssl rand -hex 32`, and set secrets";
            (set.ok_or(rule)?, Box::new(redis::Store::open(url, surroundings)?))
        }
    };
    let retired = settings.secrets.get(1..).unwrap_or_default();
    Ok((store, Secrets::new(&current, settings.next_secret.as_ref(), retired)))
}
