//! Which store to use, and how to reach one in Redis or Valkey.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::{Peer, Secret, Settings, Span};

const PORT: u16 = 6379;

settings! {
    /// A store in Redis or Valkey, which makes a cluster of the nodes that share it.
    Redis {
        /// The start of every key, so that several clusters can share one Redis.
        prefix: String = "rouse".into(),
        /// Replicas that must have a write before its sender is answered.
        replicas: u8 = 0,
        /// How long Redis may take to answer, replicas included, before it counts as away.
        timeout: Span = Span::seconds(5),
        /// How long a node may be silent before the others take over its work.
        lease: Span = Span::seconds(10),
        /// The certificate authority of `rediss://`, in PEM. Left out, the system's are trusted.
        ca: Option<PathBuf> = None,
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum StoreBackend {
    Embedded,
    Redis(RedisUrl),
}

/// It prints without its credentials.
#[derive(Clone, Debug)]
pub struct RedisUrl {
    pub is_cluster: bool,
    /// For a cluster, those to ask for the rest.
    pub servers: Vec<Peer>,
    pub user: String,
    pub password: Secret,
    pub database: u16,
}

impl TryFrom<String> for StoreBackend {
    type Error = &'static str;

    /// The refusal leaves the value out, since it can hold a password.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim() {
            "embedded" => Ok(Self::Embedded),
            url => RedisUrl::read(url).map(Self::Redis).ok_or(
                "write \"embedded\", redis://[user:password@]host[:port][/database] or \
                 redis+cluster://host1,host2, with rediss for TLS",
            ),
        }
    }
}

impl RedisUrl {
    fn read(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (scheme, is_cluster) =
            scheme.strip_suffix("+cluster").map_or((scheme, false), |start| (start, true));
        let is_tls = ["redis", "rediss"].iter().position(|known| *known == scheme)? == 1;
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let server = |host: &str| {
            let peer =
                Peer::try_from(host.to_owned()).or_else(|_| format!("{}:{PORT}", host.trim()).try_into());
            peer.ok().map(|peer| Peer { is_tls, ..peer })
        };
        let servers = hosts.split(',').map(server).collect::<Option<Vec<_>>>()?;
        let database = if database.is_empty() { 0 } else { database.parse().ok()? };
        let [user, password] = [user, password]
            .map(|text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned());
        let is_usable = if is_cluster { database == 0 } else { servers.len() == 1 };
        is_usable.then(|| Self { is_cluster, servers, user, password: password.into(), database })
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.servers.iter().map(Peer::to_string)).join(","))
    }
}

pub(super) fn validate(Settings { redis, .. }: &Settings) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    if !(1..=64).contains(&redis.prefix.len()) || !redis.prefix.bytes().all(is_plain) {
        Err("redis.prefix must be 1 to 64 letters, digits or any of -_.:".into())
    } else if *redis.timeout < Duration::from_millis(100) {
        Err("redis.timeout must be 100ms or more".into())
    } else if *redis.lease < Duration::from_secs(1) {
        Err("redis.lease must be 1s or more".into())
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_servers_and_credentials() {
        let url = RedisUrl::read("rediss+cluster://me:p%40ss/w@rd@a,[::1],b:7000").unwrap();
        assert_eq!(url.to_string(), "tls://a:6379,tls://[::1]:6379,tls://b:7000");
        assert_eq!((url.user.as_str(), url.password.expose(), url.is_cluster), ("me", "p@ss/w@rd", true));
        assert_eq!(RedisUrl::read("redis://localhost/3").unwrap().database, 3);
        for text in
            ["redis://", "redis://a,b", "redis+cluster://a/1", "redis://a/x", "http://a", "redis://a?b=c"]
        {
            assert!(RedisUrl::read(text).is_none(), "{text}");
        }
    }
}
