//! What makes the store slow: a disk with delays, or a Redis behind a narrow link.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytesize::ByteSize;
use rouse_loadtest::disk::{Delays, SlowDisk};
use tempfile::TempDir;

use crate::options::{Setup, time};
use crate::redis::{Redis, Throttle, Topology, make_secret};
use crate::report::Value;
use crate::server::write_error;
use crate::storage::Store;

#[derive(clap::Args)]
#[command(next_help_heading = "The slow store")]
pub struct BottleneckOptions {
    /// Where the server keeps its mail: on a slowed disk, or behind a narrow link
    #[arg(long, default_value = "embedded")]
    pub store: Store,
    /// Added to each read of the embedded store's tables
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = time)]
    read_delay: Duration,
    /// Added to each of its syncs
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = time)]
    sync_delay: Duration,
    /// The bytes a second that it can write [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    write_bandwidth: Option<u64>,
    /// The bytes a second that can be sent to Redis
    #[arg(long, value_name = "SIZE", default_value = "100KB", value_parser = bandwidth)]
    redis_bandwidth: u64,
}

fn bandwidth(text: &str) -> Result<u64> {
    let bytes = text.parse().map(|size: ByteSize| size.as_u64());
    bytes.ok().filter(|bytes| *bytes >= 1000).context("write a size of 1KB or more, like 100KB or 2MiB")
}

pub enum Bottleneck {
    Disk { disk: SlowDisk, delays: Delays, _folder: TempDir },
    Connection { throttle: Throttle, bytes_per_second: u64, _redis: Redis },
}

impl Bottleneck {
    /// Changes `setup` so that the server's store is behind the bottleneck, which is not slow until [`Self::set_slow`].
    pub fn install(options: &BottleneckOptions, setup: &mut Setup) -> Result<Self> {
        if options.store == Store::Redis {
            let redis = Redis::start(Topology::Single, &setup.data_dir)?;
            let throttle = redis.throttle()?;
            setup.set.extend([format!("store={}", throttle.url()), format!("secrets={}", make_secret()?)]);
            return Ok(Self::Connection {
                throttle,
                bytes_per_second: options.redis_bandwidth,
                _redis: redis,
            });
        }
        let folder = TempDir::with_prefix_in("rouse-loadtest-", &setup.data_dir).map_err(write_error)?;
        let disk = SlowDisk::new(folder.path()).map_err(write_error)?;
        setup.environment = disk.env();
        // The default cache of 1 MiB would hold a good part of a run's devices, unlike those of a large store.
        setup.set.insert(0, "embedded.cache=16KiB".into());
        let BottleneckOptions { read_delay: read, sync_delay: sync, write_bandwidth, .. } = *options;
        let delays = Delays { read, sync, write_bytes_per_second: write_bandwidth };
        Ok(Self::Disk { disk, delays, _folder: folder })
    }

    /// Checks that the slow disk was loaded, since the dynamic loader only warns if it was not. Call it once the server
    /// has stored something, and so has synced.
    pub fn check(&self) -> Result<()> {
        match self {
            Self::Disk { disk, .. } if disk.counts().syncs == 0 => Err(anyhow!(
                "cannot slow the server's disk; give \
                --server a dynamically linked binary, and --data-dir a folder that is not mounted noexec"
            )),
            _ => Ok(()),
        }
    }

    pub fn set_slow(&self, is_slow: bool) {
        match self {
            Self::Disk { disk, delays, .. } => disk.set(if is_slow { *delays } else { Delays::default() }),
            Self::Connection { throttle, bytes_per_second, .. } => {
                throttle.set(is_slow.then_some(*bytes_per_second))
            }
        }
    }

    pub fn disk_reads(&self) -> Option<u64> {
        match self {
            Self::Disk { disk, .. } => Some(disk.counts().reads),
            Self::Connection { .. } => None,
        }
    }

    pub fn describe(&self) -> String {
        match *self {
            Self::Disk { delays: Delays { read, sync, write_bytes_per_second }, .. } => {
                let writes =
                    write_bytes_per_second.map(|bytes| format!(", writes {}/s", Value::Bytes(bytes as f64)));
                format!(
                    "reads +{}, syncs +{}{}",
                    Value::Time(read),
                    Value::Time(sync),
                    writes.unwrap_or_default()
                )
            }
            Self::Connection { bytes_per_second, .. } => {
                format!("Redis at {}/s", Value::Bytes(bytes_per_second as f64))
            }
        }
    }
}
