//! A relay in front of one Redis, which limits the bytes a second that reach it on all connections together.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use crate::clock;

/// Connections take turns in pieces of this size, so that a long pipeline does not hold up a lease's renewal.
const PIECE_BYTES: usize = 2 << 10;

/// A handle to the relay, whose threads end with the process.
#[derive(Clone)]
pub struct Throttle {
    port: u16,
    limit: Arc<Mutex<Option<Limit>>>,
}

struct Limit {
    bytes_per_second: u64,
    /// When all the bytes so far will have passed.
    free_at: Duration,
}

impl Throttle {
    /// It starts with no limit.
    pub fn before(redis_port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let throttle = Self { port: listener.local_addr()?.port(), limit: Arc::default() };
        let shared = throttle.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let throttle = shared.clone();
                thread::spawn(move || throttle.relay(&client, redis_port));
            }
        });
        Ok(throttle)
    }

    /// The value of `store`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn set(&self, bytes_per_second: Option<u64>) {
        *self.limit() =
            bytes_per_second.map(|bytes_per_second| Limit { bytes_per_second, free_at: clock::now() });
    }

    fn limit(&self) -> MutexGuard<'_, Option<Limit>> {
        self.limit.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn relay(&self, mut client: &TcpStream, redis_port: u16) -> io::Result<()> {
        let mut redis = &TcpStream::connect((Ipv4Addr::LOCALHOST, redis_port))?;
        client.set_nodelay(true).and(redis.set_nodelay(true))?;
        thread::scope(|scope| {
            scope.spawn(move || {
                _ = io::copy(&mut redis, &mut client);
                _ = client.shutdown(Shutdown::Both);
            });
            let mut piece = [0; PIECE_BYTES];
            while let Ok(length @ 1..) = client.read(&mut piece) {
                thread::sleep(self.reserve(length));
                if redis.write_all(&piece[..length]).is_err() {
                    break;
                }
            }
            redis.shutdown(Shutdown::Both)
        })
    }

    /// Returns how long so many bytes must wait.
    fn reserve(&self, bytes: usize) -> Duration {
        let (mut limit, now) = (self.limit(), clock::now());
        let Some(Limit { bytes_per_second, free_at }) = limit.as_mut() else { return Duration::ZERO };
        *free_at = now.max(*free_at) + Duration::from_secs_f64(bytes as f64 / *bytes_per_second as f64);
        *free_at - now
    }
}
