//! One connection to one Redis, and the wait for its replicas.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, ProtocolVersion, PushInfo, RedisConnectionInfo, RedisError, Value};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::{Mutex, mpsc};
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::config::{Peer, RedisUrl, Settings};
use crate::wire::tls;

/// What it takes to connect to any server of one store.
pub struct Dialer {
    credentials: RedisConnectionInfo,
    tls: TlsConnector,
    patience: Duration,
}

impl Dialer {
    pub fn new(url: &RedisUrl, settings: &Settings) -> Result<Self, String> {
        let mut credentials =
            RedisConnectionInfo::default().set_protocol(ProtocolVersion::RESP3).set_skip_set_lib_name();
        if !url.user.is_empty() {
            credentials = credentials.set_username(&url.user);
        }
        if !url.password.is_empty() {
            credentials = credentials.set_password(url.password.expose());
        }
        let authority = settings.redis.ca.as_deref().map(|path| ("redis.ca", path));
        let tls =
            Arc::new(tls::client_config(authority, url.servers.iter().any(|server| server.is_tls))?).into();
        Ok(Self {
            credentials: credentials.set_db(url.database.into()),
            tls,
            patience: *settings.redis.timeout,
        })
    }

    /// What is published to the connection goes to `pushes`.
    pub async fn dial(
        &self,
        server: &Peer,
        pushes: Option<mpsc::UnboundedSender<PushInfo>>,
    ) -> Result<Connection, String> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(1024);
        let config = pushes.into_iter().fold(config, AsyncConnectionConfig::set_push_sender);
        let dialing = async {
            let socket = TcpStream::connect((server.host.as_str(), server.port)).await?;
            socket.set_nodelay(true)?;
            Ok::<_, Box<dyn std::error::Error>>(if server.is_tls {
                let stream = self.tls.connect(ServerName::try_from(server.host.clone())?, socket).await;
                let stream = stream.map_err(|error| tls::cause(&error))?;
                let (commands, pump) =
                    MultiplexedConnection::new_with_config(&self.credentials, stream, config).await?;
                (commands, spawn_local(pump).abort_handle())
            } else {
                let (commands, pump) =
                    MultiplexedConnection::new_with_config(&self.credentials, socket, config).await?;
                (commands, spawn_local(pump).abort_handle())
            })
        };
        let dialed = timeout(self.patience, dialing).await.unwrap_or_else(|_| Err(NO_ANSWER.into()));
        let (commands, pump) =
            dialed.map_err(|cause| format!("cannot reach Redis at {server}: {}", quote(&cause)))?;
        let (is_closed, waits) = Default::default();
        Ok(Connection { server: server.clone(), commands, pump, patience: self.patience, is_closed, waits })
    }
}

/// Redis repeats the arguments of a command that it does not know, and those may be a password or mail.
fn quote(error: &impl ToString) -> String {
    error.to_string().split(", with args").next().unwrap_or_default().replace('\n', " ")
}

const NO_ANSWER: &str = "no answer within redis.timeout";

/// It never reconnects or sends a command again. So no write is made twice, and `WAIT` covers every one before it.
pub struct Connection {
    pub server: Peer,
    commands: MultiplexedConnection,
    pump: AbortHandle,
    patience: Duration,
    is_closed: Cell<bool>,
    waits: Waits,
}

#[derive(Default)]
struct Waits {
    begun: Cell<u64>,
    /// The number of the last to have ended, and whether the replicas came.
    ended: Mutex<(u64, bool)>,
}

pub enum Failure {
    /// Redis has said why not.
    Refused(RedisError),
    /// The command may or may not have been carried out.
    Lost(String),
}

impl Connection {
    pub fn is_closed(&self) -> bool {
        self.is_closed.get() || self.pump.is_finished()
    }

    pub fn close(&self) {
        self.is_closed.set(true);
        self.pump.abort();
    }

    pub async fn send(&self, command: &Cmd) -> Result<Value, Failure> {
        let cause = match timeout(self.patience, self.commands.clone().send_packed_command(command)).await {
            Ok(Ok(Value::ServerError(error))) => return Err(Failure::Refused(error.into())),
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error.to_string(),
            Err(_) => NO_ANSWER.into(),
        };
        self.close();
        Err(Failure::Lost(cause))
    }

    /// The error is one line.
    pub async fn query<T: redis::FromRedisValue>(&self, command: &Cmd) -> Result<T, String> {
        let value = self.send(command).await.map_err(|failure| self.explain(&failure))?;
        T::from_redis_value(value)
            .map_err(|_| format!("Redis at {} gave an answer of the wrong shape", self.server))
    }

    pub fn explain(&self, failure: &Failure) -> String {
        match failure {
            Failure::Refused(error) => {
                format!("Redis at {} says {}", self.server, quote(error))
            }
            Failure::Lost(cause) => format!("lost Redis at {}: {cause}", self.server),
        }
    }

    /// Whether so many replicas have all that was written before. Those who ask together share one wait,
    /// since it holds up the whole connection.
    pub async fn is_replicated(&self, replicas: u8, to_their_disks: bool) -> bool {
        let too_early = self.waits.begun.get();
        let mut ended = self.waits.ended.lock().await;
        if ended.0 <= too_early {
            self.waits.begun.update(|begun| begun + 1);
            let patience_ms = (self.patience / 2).as_millis() as u64;
            let count = if to_their_disks {
                let counts = self
                    .query::<(u32, u32)>(redis::cmd("WAITAOF").arg(0).arg(replicas).arg(patience_ms))
                    .await;
                counts.map(|(_, replicas)| replicas)
            } else {
                self.query(redis::cmd("WAIT").arg(replicas).arg(patience_ms)).await
            };
            *ended = (self.waits.begun.get(), count.is_ok_and(|count| count >= replicas.into()));
        }
        ended.1
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.pump.abort();
    }
}
