//! Which store to use, and how to reach one in Redis or Valkey.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::errors::{ValidationError, ValueError};
use super::{Peer, Secret, Settings, Span};

const PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

settings! {
    /// A store in Redis or Valkey, which makes a cluster of the nodes that share it.
    Redis {
        /// The prefix of every Redis key, so that several clusters can share one Redis.
        prefix: String = "rouse".into(),
        /// The number of Redis replicas that must have a write before its sender is answered.
        replicas: u8 = 0,
        /// The timeout for Redis to answer, replicas included, after which it counts as unavailable.
        timeout: Span = Span::seconds(5),
        /// The failover timeout: how long a node may be silent before the others take over its work.
        lease: Span = Span::seconds(10),
        /// The CA certificate file for `rediss://`. If unset, the system's CAs are trusted.
        ca: Option<PathBuf> = None,
        /// The client certificate file, for a Redis that requires mutual TLS.
        cert: Option<PathBuf> = None,
        /// The private key file for `redis.cert`.
        key: Option<PathBuf> = None,
        /// The user name for authentication to the Sentinels of `redis+sentinel://`. The one in the URL is for the
        /// master.
        sentinel_user: String = String::new(),
        /// The password for authentication to the Sentinels.
        sentinel_password: Secret = Secret::default(),
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum StoreBackend {
    Embedded,
    Redis(RedisUrl),
}

#[derive(Clone, Debug, PartialEq)]
pub enum RedisMode {
    Single,
    Cluster,
    /// Holds the name by which the Sentinels know the master.
    Sentinel(String),
}

/// A parsed `redis://` URL. `Display` leaves out its credentials.
#[derive(Clone, Debug)]
pub struct RedisUrl {
    pub mode: RedisMode,
    /// The one server, a cluster's seed nodes, or the Sentinels.
    pub servers: Vec<Peer>,
    pub user: String,
    pub password: Secret,
    pub database: u16,
}

impl TryFrom<String> for StoreBackend {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim() {
            "embedded" => Ok(Self::Embedded),
            url => RedisUrl::parse(url).map(Self::Redis).ok_or(ValueError::NotAStore),
        }
    }
}

impl RedisUrl {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (scheme, kind) =
            scheme.split_once('+').map_or((scheme, None), |(scheme, kind)| (scheme, Some(kind)));
        let is_tls = match scheme {
            "redis" => false,
            "rediss" => true,
            _ => return None,
        };
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (mode, database, port) = match kind {
            None => (RedisMode::Single, path, PORT),
            Some("cluster") => (RedisMode::Cluster, path, PORT),
            Some("sentinel") => {
                let (name, database) = path.split_once('/').unwrap_or((path, ""));
                (RedisMode::Sentinel(decode(name)), database, SENTINEL_PORT)
            }
            Some(_) => return None,
        };
        let server = |host: &str| {
            let peer =
                Peer::try_from(host.to_owned()).or_else(|_| format!("{}:{port}", host.trim()).try_into());
            peer.ok().map(|peer| Peer { is_tls, ..peer })
        };
        let servers = hosts.split(',').map(server).collect::<Option<Vec<_>>>()?;
        let database = if database.is_empty() { 0 } else { database.parse().ok()? };
        let is_usable = match &mode {
            RedisMode::Single => servers.len() == 1,
            RedisMode::Cluster => database == 0,
            RedisMode::Sentinel(name) => !name.is_empty(),
        };
        is_usable.then(|| Self {
            mode,
            servers,
            user: decode(user),
            password: decode(password).into(),
            database,
        })
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.servers.iter().map(Peer::to_string)).join(","))
    }
}

pub(super) fn validate(Settings { redis, .. }: &Settings) -> Result<(), ValidationError> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    if !(1..=64).contains(&redis.prefix.len()) || !redis.prefix.bytes().all(is_plain) {
        Err(ValidationError::RedisPrefix)
    } else if redis.cert.is_some() != redis.key.is_some() {
        Err(ValidationError::RedisCertificateIncomplete)
    } else if *redis.timeout < Duration::from_millis(100) {
        Err(ValidationError::TimeTooShort { setting: "redis.timeout", min: "100ms" })
    } else if *redis.lease < Duration::from_secs(1) {
        Err(ValidationError::TimeTooShort { setting: "redis.lease", min: "1s" })
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_servers_and_credentials() {
        let url = RedisUrl::parse("rediss+cluster://me:p%40ss/w@rd@a,[::1],b:7000").unwrap();
        assert_eq!(url.to_string(), "tls://a:6379,tls://[::1]:6379,tls://b:7000");
        assert_eq!(
            (url.user.as_str(), url.password.expose(), url.mode),
            ("me", "p@ss/w@rd", RedisMode::Cluster)
        );
        let url = RedisUrl::parse("redis+sentinel://a,b:5000/my%20master/2").unwrap();
        assert_eq!(url.to_string(), "a:26379,b:5000");
        assert_eq!((url.mode, url.database), (RedisMode::Sentinel("my master".into()), 2));
        assert_eq!(RedisUrl::parse("redis://localhost/3").unwrap().database, 3);
        for text in [
            "redis://",
            "redis://a,b",
            "redis+cluster://a/1",
            "redis://a/x",
            "http://a",
            "redis://a?b=c",
            "redis+sentinel://a",
            "redis+://a",
        ] {
            assert!(RedisUrl::parse(text).is_none(), "{text}");
        }
    }
}
