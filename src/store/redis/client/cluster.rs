//! Reads a Redis Cluster member's map of hash slots, and ranks the maps of members that disagree.

use std::collections::BTreeSet;

use redis::{InfoDict, Value};

use super::connection::{Connection, Endpoint};
use super::error::ServerError;
use crate::config::Peer;
use crate::store::redis::keys::{Keys, all_buckets};

const SLOTS: u16 = 16_384;

/// Returns each bucket's hash slot.
pub fn bucket_slots(keys: &Keys) -> Vec<u16> {
    all_buckets()
        .map(|bucket| crc16::State::<crc16::XMODEM>::calculate(keys.hashed_part(bucket).as_bytes()) % SLOTS)
        .collect()
}

/// The cluster as one member sees it.
pub struct SlotMap {
    /// A member that is cut off from most masters stops serving, and knows of no failover since.
    pub is_serving: bool,
    epoch: u64,
    /// Each range of slots, with its master and then its replicas.
    ranges: Vec<(u16, u16, Vec<Endpoint>)>,
    /// The hash slots that this member is migrating to another.
    pub migrating: BTreeSet<u16>,
}

impl SlotMap {
    pub async fn read(connection: &Connection, reached_at: &Peer) -> Result<Self, ServerError> {
        let command = |what| redis::cmd("CLUSTER").arg(what).take();
        let info = InfoDict::new(&connection.query::<String>(&command("INFO")).await?);
        let ranges: Vec<Vec<Value>> = connection.query(&command("SLOTS")).await?;
        // Only `CLUSTER NODES` shows migrations. A proxy in front of a cluster may not support it.
        let nodes: String = connection.query(&command("NODES")).await.unwrap_or_default();
        let own =
            nodes.lines().find(|line| line.split(' ').nth(2).is_some_and(|flags| flags.contains("myself")));
        let migrating = own
            .unwrap_or_default()
            .split(' ')
            .filter_map(|word| word.strip_prefix('[')?.split_once("->-")?.0.parse().ok());
        Ok(Self {
            is_serving: info.get::<String>("cluster_state").is_some_and(|state| state == "ok"),
            epoch: info.get("cluster_current_epoch").unwrap_or(0),
            ranges: ranges.iter().filter_map(|range| read_range(range, reached_at)).collect(),
            migrating: migrating.collect(),
        })
    }

    /// Of several maps, the one with the highest rank is used. A map with no slots has none: its server has left the
    /// cluster.
    pub fn rank(&self) -> Option<(bool, u64)> {
        (!self.ranges.is_empty()).then_some((self.is_serving, self.epoch))
    }

    pub fn master_of(&self, slot: u16) -> Option<&Endpoint> {
        self.ranges.iter().find(|(first, last, _)| (*first..=*last).contains(&slot))?.2.first()
    }

    pub fn members(&self) -> impl Iterator<Item = &Endpoint> {
        self.ranges.iter().flat_map(|(.., members)| members)
    }
}

fn read_range(range: &[Value], reached_at: &Peer) -> Option<(u16, u16, Vec<Endpoint>)> {
    let [first, last, members @ ..] = range else { return None };
    let members = members.iter().map(|member| read_member(member.as_sequence()?, reached_at));
    Some((
        redis::from_redis_value_ref(first).ok()?,
        redis::from_redis_value_ref(last).ok()?,
        members.collect::<Option<_>>()?,
    ))
}

fn read_member(member: &[Value], reached_at: &Peer) -> Option<Endpoint> {
    let text =
        |value: &Value| redis::from_redis_value_ref::<String>(value).ok().filter(|text| !text.is_empty());
    // An empty host means the address at which the server was reached.
    let host = text(member.first()?).unwrap_or_else(|| reached_at.host.clone());
    let peer =
        Peer { host, port: redis::from_redis_value_ref(member.get(1)?).ok()?, is_tls: reached_at.is_tls };
    let mut more = member.get(3).and_then(Value::as_map_iter).into_iter().flatten();
    let host_name =
        more.find(|(key, _)| text(key).is_some_and(|key| key == "hostname")).and_then(|(_, name)| text(name));
    Some(Endpoint { peer, host_name })
}
