//! One simulated master's keys. It supports the few commands that a running node uses, and can lose its latest
//! writes as in a failover.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use redis::Value;

use crate::mailbox::cluster::Serial;
use crate::store::redis::backend::{Command, Script};

type Bytes = Vec<u8>;

#[derive(Clone)]
pub enum Entry {
    String(Bytes),
    Hash(BTreeMap<Bytes, Bytes>),
    /// Each member after its score.
    SortedSet(BTreeSet<(u64, Bytes)>),
    /// The entries, and the last id that the stream has given out.
    Stream(BTreeMap<Serial, Bytes>, Serial),
}

#[derive(Default)]
pub struct Keyspace {
    pub entries: BTreeMap<Bytes, Entry>,
    /// The undo log of the writes that the replica lacks: each one's script number, key and old value.
    unreplicated: VecDeque<(u64, Bytes, Option<Entry>)>,
    /// How many scripts have run.
    pub offset: u64,
    /// The messages that have been published and not yet delivered, each after its channel.
    pub published: Vec<(Bytes, Bytes)>,
}

/// Returns the value of a key for writing, and creates an empty one of this kind if there is none.
macro_rules! entry {
    ($keyspace:expr, $key:expr, $kind:ident) => {
        match $keyspace.change($key, Entry::$kind(Default::default())) {
            Entry::$kind(inner) => inner,
            _ => panic!("{} is of another kind", $key.escape_ascii()),
        }
    };
}

fn number(text: &[u8]) -> i64 {
    str::from_utf8(text).unwrap().parse().unwrap()
}

fn serial(text: &[u8]) -> Serial {
    let (time, sequence) = str::from_utf8(text).unwrap().trim_start_matches('(').split_once('-').unwrap();
    (time.parse().unwrap(), sequence.parse().unwrap())
}

fn text(text: impl ToString) -> Value {
    Value::BulkString(text.to_string().into())
}

fn string(bytes: Option<&Bytes>) -> Value {
    bytes.cloned().map_or(Value::Nil, Value::BulkString)
}

/// Whether a member is within bounds that are written as for `BYLEX`.
fn is_between(member: &[u8], from: &[u8], until: &[u8]) -> bool {
    let is_after = from == b"-" || member > &from[1..] || from[0] == b'[' && member == &from[1..];
    is_after && (until == b"+" || member < &until[1..] || until[0] == b'[' && member == &until[1..])
}

impl Keyspace {
    pub fn get(&self, key: &[u8]) -> Value {
        string(self.string(key))
    }

    fn string(&self, key: &[u8]) -> Option<&Bytes> {
        if let Entry::String(bytes) = self.entries.get(key)? { Some(bytes) } else { None }
    }

    fn first_eight(&self, key: &[u8]) -> &[u8] {
        self.string(key).map_or(&[], |bytes| &bytes[..8])
    }

    /// Runs a script as `client/script.lua` does.
    pub fn run(&mut self, Script { guards, commands }: &Script) -> Value {
        if guards
            .iter()
            .any(|guard| self.first_eight(&guard.key) != guard.prefix.as_ref().map_or(&[][..], |start| start))
        {
            return Value::Nil;
        }
        self.offset += 1;
        for guard in guards.iter().filter(|guard| !guard.replacement.is_empty()) {
            entry!(self, &guard.key, String).clone_from(&guard.replacement);
        }
        let results = commands.iter().map(|command| {
            let result = self.read(command).unwrap_or_else(|| self.write(command));
            let is_empty = match self.entries.get(&command.key) {
                Some(Entry::Hash(fields)) => fields.is_empty(),
                Some(Entry::SortedSet(members)) => members.is_empty(),
                _ => false,
            };
            if is_empty {
                self.entries.remove(&command.key);
            }
            result
        });
        Value::Array(results.collect())
    }

    /// Runs a command that reads. Returns `None` for any other.
    fn read(&self, Command { name, key, args }: &Command) -> Option<Value> {
        let (no_fields, no_members, no_entries) = Default::default();
        let (fields, members, entries) = match self.entries.get(key) {
            Some(Entry::Hash(fields)) => (fields, &no_members, &no_entries),
            Some(Entry::SortedSet(members)) => (&no_fields, members, &no_entries),
            Some(Entry::Stream(entries, _)) => (&no_fields, &no_members, entries),
            _ => (&no_fields, &no_members, &no_entries),
        };
        let first = |is_wanted: &dyn Fn(u64, &[u8]) -> bool| {
            let wanted = members.iter().filter(|(score, member)| is_wanted(*score, member));
            Value::Array(
                wanted.take(number(&args[5]) as usize).map(|(_, member)| string(Some(member))).collect(),
            )
        };
        Some(match *name {
            "EXISTS" => Value::Int(self.entries.contains_key(key).into()),
            "GET" => self.get(key),
            "GETRANGE" => Value::BulkString(self.first_eight(key).into()),
            "HGET" => string(fields.get(&args[0])),
            "HGETALL" => Value::Array(
                fields.iter().flat_map(|(field, value)| [field, value].map(Some).map(string)).collect(),
            ),
            "ZCARD" => Value::Int(members.len() as i64),
            "ZRANGE" if args[2] == b"BYLEX" => first(&|_, member| is_between(member, &args[0], &args[1])),
            "ZRANGE" if args[0] == b"-inf" => first(&|score, _| score <= number(&args[1]) as u64),
            "ZRANGE" => {
                let next = members.iter().find(|(score, _)| *score >= number(&args[0]) as u64);
                Value::Array(
                    next.into_iter()
                        .flat_map(|(score, member)| [string(Some(member)), text(score)])
                        .collect(),
                )
            }
            "XLEN" => Value::Int(entries.len() as i64),
            "XRANGE" => {
                let later =
                    entries.iter().filter(|(id, _)| **id > serial(&args[0])).take(number(&args[3]) as usize);
                let entry = |((time, sequence), value): (&Serial, &Bytes)| {
                    Value::Array(vec![
                        text(format!("{time}-{sequence}")),
                        Value::Array(vec![text("effect"), string(Some(value))]),
                    ])
                };
                Value::Array(later.map(entry).collect())
            }
            _ => return None,
        })
    }

    fn write(&mut self, Command { name, key, args }: &Command) -> Value {
        match *name {
            "SET" if args.len() > 1 && self.entries.contains_key(key) => assert_eq!(args[1], b"NX"),
            "SET" => entry!(self, key, String).clone_from(&args[0]),
            "DEL" => self.delete(key),
            "HSET" => _ = entry!(self, key, Hash).insert(args[0].clone(), args[1].clone()),
            "HDEL" => _ = entry!(self, key, Hash).remove(&args[0]),
            "ZADD" => {
                let members = entry!(self, key, SortedSet);
                for [score, member] in args.as_chunks().0 {
                    members.retain(|(_, other)| other != member);
                    members.insert((number(score) as u64, member.clone()));
                }
            }
            "ZREM" => entry!(self, key, SortedSet).retain(|(_, member)| !args.contains(member)),
            "ZREMRANGEBYLEX" => {
                entry!(self, key, SortedSet).retain(|(_, member)| !is_between(member, &args[0], &args[1]))
            }
            "ENQUEUE" | "XDEL" => {
                let Entry::Stream(entries, last) = self.change(key, Entry::Stream(BTreeMap::new(), (0, 0)))
                else {
                    panic!("no stream")
                };
                if *name == "XDEL" {
                    for id in args {
                        entries.remove(&serial(id));
                    }
                } else {
                    *last = (number(&args[0]) as u64, 0).max((last.0, last.1 + 1));
                    entries.insert(*last, args[2].clone());
                    return text(format!("{}-{}", last.0, last.1));
                }
            }
            "HINT" => {
                let number = if args[0].is_empty() { 0 } else { self.increment(key, &args[0], 1) };
                self.published.push((args[1].clone(), [&number.to_be_bytes()[..], &args[2]].concat()));
            }
            "REFER" => {
                let references = self.increment(key, &args[0], number(&args[1]));
                assert!(references >= 0, "a broadcast has been released more often than it was held");
                if references == 0 {
                    self.delete(key);
                }
            }
            "COUNT" => {
                if self.increment(key, &args[0], number(&args[1])) == 0 {
                    entry!(self, key, Hash).remove(&args[0]);
                }
            }
            // No simulation runs long enough for a key to expire.
            "PEXPIRE" => assert!(self.entries.contains_key(key)),
            other => panic!("{other} is not simulated"),
        }
        Value::Int(0)
    }

    fn increment(&mut self, key: &Bytes, field: &Bytes, by: i64) -> i64 {
        let value = entry!(self, key, Hash).entry(field.clone()).or_insert("0".into());
        let sum = number(value) + by;
        *value = sum.to_string().into();
        sum
    }

    fn change(&mut self, key: &Bytes, empty: Entry) -> &mut Entry {
        self.unreplicated.push_back((self.offset, key.clone(), self.entries.get(key).cloned()));
        self.entries.entry(key.clone()).or_insert(empty)
    }

    fn delete(&mut self, key: &Bytes) {
        self.unreplicated.push_back((self.offset, key.clone(), self.entries.remove(key)));
    }

    /// Notes that the replica has every script up to `offset`.
    pub fn replicate(&mut self, offset: u64) {
        self.unreplicated.retain(|(script, ..)| *script > offset);
    }

    /// Undoes the writes that the replica lacks, and returns how many there were.
    pub fn roll_back(&mut self) -> usize {
        let lost = self.unreplicated.len();
        for (_, key, old) in std::mem::take(&mut self.unreplicated).into_iter().rev() {
            match old {
                Some(old) => self.entries.insert(key, old),
                None => self.entries.remove(&key),
            };
        }
        lost
    }
}
