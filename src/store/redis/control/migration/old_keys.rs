//! Finds, reads and deletes keys of format 1.

use redis::FromRedisValue;

use super::format1::is_old;
use crate::store::Refusal;
use crate::store::redis::error::DamageError;
use crate::store::redis::keys::Bucket;
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};

const KEYS_PER_SCAN: usize = 1000;

/// Why a step of the migration has failed.
#[derive(Debug, thiserror::Error)]
pub enum StepError {
    #[error("{}", .0.cause())]
    Refused(Refusal),
    #[error(transparent)]
    Damaged(DamageError),
}

impl From<Refusal> for StepError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Runs one command on the key whose name is the concatenation of the parts of `name`.
pub async fn query<T: FromRedisValue>(
    client: &RetryingClient,
    bucket: Bucket,
    command: &'static str,
    name: &[&[u8]],
    args: &[&str],
) -> Result<T, Refusal> {
    let mut script = client.script(bucket);
    script.add(command, client.node.keys.named(bucket, name.concat())).arg(args);
    let mut results = client.run::<Vec<redis::Value>>(bucket, script).await?;
    T::from_redis_value(results.pop().ok_or(BAD_REPLY)?).map_err(|_| BAD_REPLY)
}

/// Passes to `take`, a batch at a time, the bucket and name of each old key that starts with one of the
/// `letters`. A key may come twice.
pub async fn scan(
    client: &RetryingClient,
    letters: &str,
    mut take: impl AsyncFnMut(Vec<(Bucket, Vec<u8>)>) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let status = client.backend.status();
    let keys = &client.node.keys;
    let pattern = format!("{{{}:*}}[{letters}]*", client.node.settings.redis.prefix);
    for master in status.first_of_each_master() {
        let mut cursor = 0u64;
        loop {
            let command = redis::cmd("SCAN")
                .arg(cursor)
                .arg("MATCH")
                .arg(&pattern)
                .arg("COUNT")
                .arg(KEYS_PER_SCAN)
                .take();
            let found: Vec<Vec<u8>>;
            (cursor, found) = client.send_keyless(master, &command).await?.ok_or(BAD_REPLY)?;
            let names = found.iter().filter_map(|key| keys.parse(key)).filter(|(_, name)| is_old(name));
            take(names.map(|(bucket, name)| (bucket, name.to_vec())).collect()).await?;
            if cursor == 0 {
                break;
            }
        }
    }
    // The scan may have missed the keys of an unreachable master, or of a hash slot that moved meanwhile.
    let is_complete = status.failure.is_none() && client.backend.status().masters == status.masters;
    if is_complete { Ok(()) } else { Err(Refusal::Unavailable) }
}

pub async fn delete_all(client: &RetryingClient) -> Result<(), Refusal> {
    scan(client, "a-z", async |mut names| {
        names.sort();
        let delete = |names: &[(Bucket, Vec<u8>)]| {
            let mut script = client.script(names[0].0);
            for (bucket, name) in names {
                script.add("UNLINK", client.node.keys.named(*bucket, name));
            }
            client.run::<()>(names[0].0, script)
        };
        let deletions = names.chunk_by(|(one, _), (other, _)| one == other).map(delete);
        futures_util::future::try_join_all(deletions).await.map(drop)
    })
    .await
}

/// Deletes the function libraries of format 1: each version loaded one, and none removed any. A node of another
/// store that still needs one loads it again. A server that forbids `FUNCTION` has none.
pub async fn delete_libraries(client: &RetryingClient) -> Result<(), Refusal> {
    for master in client.backend.status().first_of_each_master() {
        let list = redis::cmd("FUNCTION").arg("LIST").arg("LIBRARYNAME").arg("rouse_*").take();
        let libraries: Vec<std::collections::HashMap<String, redis::Value>> =
            client.send_keyless(master, &list).await?.unwrap_or_default();
        let names = libraries
            .iter()
            .filter_map(|library| redis::from_redis_value_ref::<String>(library.get("library_name")?).ok());
        for name in names.filter(|name| {
            name.strip_prefix("rouse_")
                .is_some_and(|hash| hex::decode(hash).is_ok_and(|hash| hash.len() == 8))
        }) {
            client.send_keyless::<()>(master, redis::cmd("FUNCTION").arg("DELETE").arg(name)).await?;
        }
    }
    Ok(())
}
