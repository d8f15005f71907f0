//! Moves a slot between masters, by the steps of `redis-cli --cluster reshard`, which cannot be told which.

use super::member::Pause;
use super::{MASTERS, Redis};

const KEYS_PER_MIGRATE: usize = 100;

impl Redis {
    /// Moves the slot of a hash tag to the next master, and returns how many keys went with it.
    pub fn move_slot(&mut self, bucket: u8, pause: Pause) -> Result<u64, String> {
        let (slot, from) = self.locate(bucket)?;
        let [to, bystander] = [1, 2].map(|step| (from + step) % MASTERS);
        // A claim made without word of the last move could lose to it, and Redis would delete the keys.
        let epoch = self.members[from].sum("cluster info", &["cluster_current_epoch"])?;
        self.members[to].until("cluster info", &format!("cluster_current_epoch:{epoch}\r"), pause)?;

        let (source, target) = (&self.members[from], &self.members[to]);
        let (source_id, target_id) = (source.ask("cluster myid")?, target.ask("cluster myid")?);
        target.ask(&format!("cluster setslot {slot} importing {source_id}"))?;
        source.ask(&format!("cluster setslot {slot} migrating {target_id}"))?;
        let (migrate, mut moved) = (format!("migrate 127.0.0.1 {} \"\" 0 60000 keys", target.port), 0);
        loop {
            // Keys are binary, so they stay quoted.
            let listed = source.ask(&format!("--no-raw cluster getkeysinslot {slot} {KEYS_PER_MIGRATE}"))?;
            let keys = Vec::from_iter(listed.lines().filter_map(|line| Some(&line[line.find('"')?..])));
            if keys.is_empty() {
                break;
            }
            moved += keys.len() as u64;
            source.ask_words(migrate.split(' ').chain(keys))?;
        }
        for master in [to, from, bystander] {
            self.members[master].ask(&format!("cluster setslot {slot} node {target_id}"))?;
        }
        self.moved.insert(slot, to);
        Ok(moved)
    }
}
