//! Moves a chosen slot between masters. It follows the steps of `redis-cli --cluster reshard`, which cannot choose one.

use anyhow::Result;

use super::member::Sleep;
use super::{MASTERS, Redis};

const KEYS_PER_MIGRATE: usize = 100;

impl Redis {
    /// Moves the slot of a hash tag to the next master, and returns how many keys went with it.
    pub fn move_slot(&mut self, bucket: u8, sleep: Sleep) -> Result<u64> {
        let (slot, from) = self.locate(bucket)?;
        let [to, bystander] = [1, 2].map(|step| (from + step) % MASTERS);
        // The target must know the latest epoch. Otherwise its claim could lose to that of the last move, and Redis
        // would delete the keys.
        let epoch = self.members[from].sum("cluster info", &["cluster_current_epoch"])?;
        self.members[to].until("cluster info", &format!("cluster_current_epoch:{epoch}\r"), sleep)?;

        let (source, target) = (&self.members[from], &self.members[to]);
        let (source_id, target_id) = (source.query("cluster myid")?, target.query("cluster myid")?);
        target.query(&format!("cluster setslot {slot} importing {source_id}"))?;
        source.query(&format!("cluster setslot {slot} migrating {target_id}"))?;
        let (migrate, mut moved) = (format!("migrate 127.0.0.1 {} \"\" 0 60000 keys", target.port), 0);
        loop {
            // Keys are binary, so they stay quoted.
            let listed =
                source.query(&format!("--no-raw cluster getkeysinslot {slot} {KEYS_PER_MIGRATE}"))?;
            let keys = Vec::from_iter(listed.lines().filter_map(|line| Some(&line[line.find('"')?..])));
            if keys.is_empty() {
                break;
            }
            moved += keys.len() as u64;
            source.query_words(migrate.split(' ').chain(keys))?;
        }
        for master in [to, from, bystander] {
            self.members[master].query(&format!("cluster setslot {slot} node {target_id}"))?;
        }
        self.moved.insert(slot, to);
        Ok(moved)
    }
}
