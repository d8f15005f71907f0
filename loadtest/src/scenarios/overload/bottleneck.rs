//! What makes the store slow: a disk with delays, or a Redis behind a narrow link.

use std::time::Duration;

use bytesize::ByteSize;
use rouse_loadtest::disk::{Delays, SlowDisk};
use tempfile::TempDir;

use crate::options::{Setup, time};
use crate::redis::{Redis, Throttle, Topology, make_secret};
use crate::report::Value;
use crate::server::unwritable;
use crate::storage::Store;

#[derive(clap::Args)]
#[command(next_help_heading = "The slow store")]
pub struct Slowness {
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

fn bandwidth(text: &str) -> Result<u64, &'static str> {
    let bytes = text.parse().map(|size: ByteSize| size.as_u64());
    bytes.ok().filter(|bytes| *bytes >= 1000).ok_or("write a size of 1KB or more, like 100KB or 2MiB")
}

pub enum Bottleneck {
    Disk { disk: SlowDisk, delays: Delays, _folder: TempDir },
    Link { throttle: Throttle, bytes_per_second: u64, _redis: Redis },
}

impl Bottleneck {
    /// Has `setup` put the server behind it. It is not yet slow.
    pub fn install(slowness: &Slowness, setup: &mut Setup) -> Result<Self, String> {
        if slowness.store == Store::Redis {
            let redis = Redis::start(Topology::Single, &setup.data_dir)?;
            let throttle = redis.throttle()?;
            setup.set.extend([format!("store={}", throttle.url()), format!("secrets={}", make_secret()?)]);
            return Ok(Self::Link { throttle, bytes_per_second: slowness.redis_bandwidth, _redis: redis });
        }
        let folder = TempDir::with_prefix_in("rouse-loadtest-", &setup.data_dir).map_err(unwritable)?;
        let disk = SlowDisk::new(folder.path()).map_err(unwritable)?;
        setup.environment = disk.env();
        // Otherwise its 1 MiB would hold a good part of a run's devices, as it would not of a large store's.
        setup.set.insert(0, "embedded.cache=16KiB".into());
        let Slowness { read_delay: read, sync_delay: sync, write_bandwidth, .. } = *slowness;
        let delays = Delays { read, sync, write_bytes_per_second: write_bandwidth };
        Ok(Self::Disk { disk, delays, _folder: folder })
    }

    /// The dynamic loader only warns of a library that it cannot load. A server that has stored anything has synced.
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Disk { disk, .. } if disk.counts().syncs == 0 => {
                Err("cannot slow the server's disk; give \
                --server a dynamically linked binary, and --data-dir a folder that is not mounted noexec"
                    .into())
            }
            _ => Ok(()),
        }
    }

    pub fn set_slow(&self, is_slow: bool) {
        match self {
            Self::Disk { disk, delays, .. } => disk.set(if is_slow { *delays } else { Delays::default() }),
            Self::Link { throttle, bytes_per_second, .. } => {
                throttle.set(is_slow.then_some(*bytes_per_second))
            }
        }
    }

    pub fn disk_reads(&self) -> Option<u64> {
        match self {
            Self::Disk { disk, .. } => Some(disk.counts().reads),
            Self::Link { .. } => None,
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
            Self::Link { bytes_per_second, .. } => {
                format!("Redis at {}/s", Value::Bytes(bytes_per_second as f64))
            }
        }
    }
}
