//! Lets the simulation inspect what the simulated servers hold.

use bytes::Bytes;

use super::keyspace::Entry;
use super::servers::Servers;
use crate::mailbox::Key;
use crate::model::{Item, Timestamp};
use crate::store::redis::keys::{self, Bucket};
use crate::store::redis::records::{Head, read_overflow_member};

impl Servers {
    /// Returns each key's bucket, name and value.
    fn entries(&self) -> Vec<(Bucket, Vec<u8>, Entry)> {
        let state = self.0.borrow();
        let entries = state.masters.iter().flat_map(|master| &master.keyspace.entries);
        entries
            .map(|(key, entry)| {
                state.keys.parse(key).map(|(bucket, name)| (bucket, name.into(), entry.clone())).unwrap()
            })
            .collect()
    }

    /// Returns every document's records, after checking that each head agrees with its overflow and with the `:due`
    /// index.
    fn records(&self) -> Vec<(Key, Bytes)> {
        let entries = self.entries();
        let mut records = Vec::new();
        let members = |bucket, name: &[u8]| {
            let found = entries.iter().find(|(of, other, _)| *of == bucket && other == name);
            if let Some((.., Entry::SortedSet(members))) = found { members.clone() } else { [].into() }
        };
        for (bucket, name, entry) in entries.iter().filter(|(_, name, _)| b"DAGSNRC".contains(&name[0])) {
            let (Some(name), Entry::String(stored)) = (Key::parse(name), entry) else {
                panic!("a head is no string")
            };
            let head = Head::read(&name, stored.clone().into()).unwrap();
            let indexed =
                members(*bucket, keys::DUE.as_bytes()).into_iter().find(|(_, member)| member == name.bytes());
            assert_eq!(
                indexed.map_or(Timestamp::NEVER, |(due, _)| Timestamp(due)),
                head.due,
                "{name:?} is indexed wrongly"
            );
            let overflow = members(*bucket, &[b"+", name.bytes()].concat());
            assert_eq!(
                head.overflow.iter().map(|(_, count)| count).sum::<u64>(),
                overflow.len() as u64,
                "{name:?} miscounts"
            );
            let own = records.len();
            records.extend_from_slice(head.records.entries());
            for (_, member) in overflow {
                let (key, value) = read_overflow_member(&name, member.into()).unwrap();
                assert!(records[own..].iter().all(|(other, _)| *other != key), "{key:?} is stored twice");
                records.push((key, value));
            }
        }
        records
    }

    /// Returns the name of a record or key that should be gone once all mail has been acknowledged, if any is left.
    pub fn remnant_of_mail(&self) -> Option<String> {
        let kinds = [Key::MAIL, Key::COLLAPSING, Key::GROUPS, Key::QUEUED_FAN_OUTS, Key::UNFINISHED];
        let record = self.records().into_iter().find(|(key, _)| kinds.iter().any(|kind| key.is_a(*kind)));
        let is_remnant = |(_, name, entry): &(_, Vec<u8>, Entry)| match entry {
            Entry::Stream(effects, _) => !effects.is_empty(),
            _ => {
                b"PB".contains(&name[0])
                    || name == keys::WAKING.as_bytes()
                    || name == keys::PROMISED.as_bytes()
            }
        };
        let key = || {
            self.entries().into_iter().find(is_remnant).map(|(_, name, _)| name.escape_ascii().to_string())
        };
        record.map(|(key, _)| format!("{key:?}")).or_else(key)
    }

    pub fn items(&self) -> Vec<Item> {
        let items = self.records().into_iter().filter(|(key, _)| key.is_a(Key::ITEMS));
        items.map(|(_, item)| postcard::from_bytes(&item).unwrap()).collect()
    }
}
