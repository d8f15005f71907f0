//! The flags that put a scenario's server on Redis.

use anyhow::Result;

use crate::options::Setup;
use crate::redis::{Redis, Topology, make_secret};
use crate::run;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Store {
    /// The embedded store
    Embedded,
    /// A redis-server that the run starts
    Redis,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The store")]
pub struct Storage {
    /// Where the server keeps its devices and mail
    #[arg(long, default_value = "embedded")]
    store: Store,
    /// How many nodes share the Redis
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=64))]
    pub nodes: u8,
}

impl Storage {
    pub fn usage_error(&self) -> Option<&'static str> {
        (self.nodes > 1 && self.store != Store::Redis)
            .then_some("nodes need a store to share; give --store redis")
    }

    /// Starts Redis if it is wanted, and has `setup` use it. It ends when it is dropped.
    pub fn install(&self, setup: &mut Setup) -> Result<Option<Redis>> {
        if self.store == Store::Embedded {
            return Ok(None);
        }
        run::catch_signals();
        let redis = Redis::start(Topology::Single, &setup.data_dir)?;
        setup.set.extend([format!("store={}", redis.url()), format!("secrets={}", make_secret()?)]);
        Ok(Some(redis))
    }
}
