//! One connection to a Redis server or a Sentinel, and how it is made.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, Pipeline, ProtocolVersion, PushInfo, RedisConnectionInfo,
    Value,
};
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::error::{Redacted, ServerError, TlsSettingsError, TransportError};
use crate::config::{Peer, RedisUrl, Secret, Settings};
use crate::wire::tls;

/// Where a server is.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub peer: Peer,
    /// The host name that a cluster member advertises beside its address.
    pub host_name: Option<String>,
}

impl From<Peer> for Endpoint {
    fn from(peer: Peer) -> Self {
        Self { peer, host_name: None }
    }
}

/// The credentials, TLS settings and time limit for connecting to Redis servers, or to Sentinels.
#[derive(Clone)]
pub struct Dialer {
    /// "Redis" or "Sentinel", for error messages.
    kind: &'static str,
    credentials: RedisConnectionInfo,
    tls: TlsConnector,
    /// The host names in the `store` URL. Clusters and Sentinels give out IP addresses, but most certificates have
    /// only names.
    known_names: Vec<String>,
    time_limit: Duration,
}

impl Dialer {
    pub fn new(url: &RedisUrl, settings: &Settings) -> Result<Self, TlsSettingsError> {
        let redis = &settings.redis;
        let ca = redis.ca.as_deref().map(|path| ("redis.ca", path));
        let is_tls = url.servers.iter().any(|server| server.is_tls);
        let mut config = tls::client_config(ca, is_tls).map_err(TlsSettingsError::new)?;
        if let (Some(cert), Some(key)) = (&redis.cert, &redis.key) {
            config.client_auth_cert_resolver =
                tls::identity("redis", cert, key).map_err(TlsSettingsError::new)?;
        }
        let hosts = url.servers.iter().map(|server| server.host.clone());
        Ok(Self {
            kind: "Redis",
            credentials: credentials(&url.user, &url.password).set_db(url.database.into()),
            tls: Arc::new(config).into(),
            known_names: hosts.filter(|host| host.parse::<std::net::IpAddr>().is_err()).collect(),
            time_limit: *redis.timeout,
        })
    }

    pub fn for_sentinels(&self, settings: &Settings) -> Self {
        let credentials = credentials(&settings.redis.sentinel_user, &settings.redis.sentinel_password);
        Self { kind: "Sentinel", credentials, ..self.clone() }
    }

    /// Connects and authenticates. Pub/sub messages that arrive on the connection go to `pushes`.
    pub async fn dial(
        &self,
        endpoint: &Endpoint,
        pushes: Option<mpsc::UnboundedSender<PushInfo>>,
    ) -> Result<Connection, ServerError> {
        let mut config = AsyncConnectionConfig::new().set_response_timeout(None);
        if let Some(pushes) = pushes {
            config = config.set_push_sender(pushes);
        }
        let dialing = async {
            let started = if endpoint.peer.is_tls {
                self.handshake(self.connect_tls(endpoint).await?, config).await
            } else {
                self.handshake(connect(&endpoint.peer).await?, config).await
            };
            started.map_err(|error| self.explain(endpoint, &error))
        };
        let name = format!("{} at {}", self.kind, endpoint.peer);
        match timeout(self.time_limit, dialing).await.unwrap_or(Err(TransportError::Timeout)) {
            Ok((commands, driver)) => Ok(Connection {
                name,
                commands,
                driver,
                time_limit: self.time_limit,
                is_closed: Cell::new(false),
            }),
            Err(cause) => Err(ServerError::Unreachable { server: name, cause }),
        }
    }

    /// Names the likely cause of a failed Redis handshake.
    fn explain(&self, endpoint: &Endpoint, error: &redis::RedisError) -> TransportError {
        // Under TLS 1.3 a server rejects a missing or untrusted client certificate only after the TLS handshake, by
        // closing.
        if !(error.is_io_error() && endpoint.peer.is_tls) {
            TransportError::Protocol(Redacted::of(error))
        } else if self.tls.config().client_auth_cert_resolver.has_certs() {
            TransportError::ClosedWithCertificate
        } else {
            TransportError::ClosedWithoutCertificate
        }
    }

    /// Accepts a certificate for the name that the server advertises, for its host, or for a name in the `store`
    /// URL.
    async fn connect_tls(
        &self,
        Endpoint { peer, host_name }: &Endpoint,
    ) -> Result<TlsStream<TcpStream>, TransportError> {
        let mut names = host_name
            .iter()
            .chain([&peer.host])
            .chain(self.known_names.iter().filter(|name| **name != peer.host))
            .peekable();
        while let Some(name) = names.next() {
            let name = ServerName::try_from(name.clone())
                .map_err(|error| TransportError::Tls(Redacted::of(&error)))?;
            match self.tls.connect(name, connect(peer).await?).await {
                Ok(stream) => return Ok(stream),
                Err(error) if is_name_mismatch(&error) && names.peek().is_some() => {}
                Err(error) => return Err(TransportError::Tls(Redacted::of(&tls::cause(&error)))),
            }
        }
        Err(TransportError::NoServerName)
    }

    /// Makes the Redis handshake, and spawns the task that drives the connection.
    async fn handshake(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        config: AsyncConnectionConfig,
    ) -> redis::RedisResult<(MultiplexedConnection, AbortHandle)> {
        let (commands, driver) =
            MultiplexedConnection::new_with_config(&self.credentials, stream, config).await?;
        Ok((commands, spawn_local(driver).abort_handle()))
    }
}

fn is_name_mismatch(error: &std::io::Error) -> bool {
    matches!(
        error.get_ref().and_then(|inner| inner.downcast_ref()),
        Some(rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        ))
    )
}

fn credentials(user: &str, password: &Secret) -> RedisConnectionInfo {
    let mut credentials =
        RedisConnectionInfo::default().set_protocol(ProtocolVersion::RESP3).set_skip_set_lib_name();
    if !user.is_empty() {
        credentials = credentials.set_username(user);
    }
    if !password.is_empty() {
        credentials = credentials.set_password(password.expose());
    }
    credentials
}

async fn connect(peer: &Peer) -> Result<TcpStream, TransportError> {
    let failed = |error: std::io::Error| TransportError::Socket(Redacted::of(&error));
    let socket = TcpStream::connect((peer.host.as_str(), peer.port)).await.map_err(failed)?;
    socket.set_nodelay(true).map_err(failed)?;
    Ok(socket)
}

/// A connection that never reconnects or sends a command again, so no write is made twice.
pub struct Connection {
    /// Such as "Redis at host:6379".
    pub name: String,
    commands: MultiplexedConnection,
    driver: AbortHandle,
    time_limit: Duration,
    is_closed: Cell<bool>,
}

impl Connection {
    pub fn is_closed(&self) -> bool {
        self.is_closed.get() || self.driver.is_finished()
    }

    /// Returns a value or a server's error for each command. After an `Err` the connection is closed, and any of the
    /// commands may or may not have been carried out.
    pub async fn send_all(&self, pipeline: &Pipeline) -> Result<Vec<Value>, ServerError> {
        let mut commands = self.commands.clone();
        let sending = commands.send_packed_commands(pipeline, 0, pipeline.len());
        let outcome = match timeout(self.time_limit, sending).await {
            Ok(outcome) => outcome.map_err(|error| TransportError::Protocol(Redacted::of(&error))),
            Err(_) => Err(TransportError::Timeout),
        };
        outcome.map_err(|cause| {
            self.is_closed.set(true);
            self.driver.abort();
            ServerError::ConnectionLost { server: self.name.clone(), cause }
        })
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, ServerError> {
        match self.send_all(redis::pipe().add_command(command.clone())).await?.pop().unwrap_or(Value::Nil) {
            Value::ServerError(error) => Err(self.rejection(&error)),
            value => {
                T::from_redis_value(value).map_err(|_| ServerError::BadReply { server: self.name.clone() })
            }
        }
    }

    pub fn rejection(&self, error: &redis::ServerError) -> ServerError {
        ServerError::Rejected {
            server: self.name.clone(),
            code: error.code().into(),
            details: Redacted::of(&error.details().unwrap_or_default()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
