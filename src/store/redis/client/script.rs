//! Encodes calls as Redis commands. Every write is made by `script.lua`, with each key that it touches declared.

use std::sync::LazyLock;

use redis::{Cmd, Value};

use crate::store::redis::backend::Script;

const TEXT: &str = include_str!("script.lua");

static SCRIPT: LazyLock<redis::Script> = LazyLock::new(|| redis::Script::new(TEXT));

pub fn load() -> Cmd {
    redis::cmd("SCRIPT").arg("LOAD").arg(TEXT).take()
}

pub fn get_all<'a>(keys: impl Iterator<Item = &'a Vec<u8>> + Clone) -> Cmd {
    let mut command =
        Cmd::with_capacity(1 + keys.clone().count(), 4 + keys.clone().map(Vec::len).sum::<usize>());
    command.arg("MGET");
    for key in keys {
        command.arg(&key[..]);
    }
    command
}

/// Builds one `EVALSHA` for several scripts.
///
/// On a cluster it also declares the `absent` key, which never exists. Redis then rejects the whole call while
/// its hash slot is moving, and can never stop it halfway at a key that has already moved.
pub fn evaluate<'a>(scripts: impl Iterator<Item = &'a Script> + Clone, absent: Option<&'a [u8]>) -> Cmd {
    let keys = scripts.clone().flat_map(Script::keys).chain(absent);
    let key_count = keys.clone().count();
    let mut command =
        Cmd::with_capacity(8 + 5 * key_count, 64 + scripts.clone().map(Script::bytes).sum::<usize>());
    command.arg("EVALSHA").arg(SCRIPT.get_hash()).arg(key_count);
    for key in keys {
        command.arg(key);
    }
    for Script { guards, commands } in scripts {
        command.arg(guards.len()).arg(commands.len());
        for guard in guards {
            command
                .arg(guard.prefix.as_ref().map_or(&[][..], |start| &start[..]))
                .arg(&guard.replacement[..]);
        }
        for inner in commands {
            command.arg(inner.name).arg(inner.args.len());
            for arg in &inner.args {
                command.arg(&arg[..]);
            }
        }
    }
    command
}

/// Converts one change's result to its call's reply. `script.lua` returns 1 in place of an empty list.
pub fn answer(outcome: Value) -> Value {
    if let Value::Int(_) = outcome { Value::Array(Vec::new()) } else { outcome }
}
