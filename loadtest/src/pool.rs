//! The worker processes: how many there are, what they need, and giving them orders.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::Duration;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustix::process::Signal;

use crate::options::{Mail, Setup};
use crate::orders::{self, Answer, Dialect, Endpoint, Habits, Order, Plan, Share, SignedText, Status};
use crate::sources::Sources;
use crate::tether::{OWN_PROGRAM, Tethered};
use crate::{clock, host, worker};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// A worker's files other than its devices' and senders'.
const SPARE_FILES: u32 = 32;

/// Whatever the limit on files, more devices than this would be too much work for one thread.
const DEVICES_EACH_MAX: u32 = 100_000;

/// The parts that a scenario gives its devices.
#[derive(Clone, Copy)]
pub struct Cast {
    pub dialect: Dialect,
    pub habits: Habits,
    pub mail: Mail,
    /// The server wakes them through a `rouse wakeup-proxy`.
    pub is_proxied: bool,
    /// How many servers they are spread over.
    pub nodes: u8,
}

impl Cast {
    /// Devices that get no messages.
    pub fn listeners(setup: &Setup) -> Self {
        let habits = Habits { subscriptions: setup.subscriptions.unwrap_or(0), ..Habits::default() };
        Self {
            dialect: setup.dialect.unwrap_or(Dialect::Webpush),
            habits,
            mail: Mail::default(),
            is_proxied: false,
            nodes: 1,
        }
    }

    pub fn recipients(setup: &Setup, mail: Mail) -> Self {
        let habits = Habits { subscriptions: setup.subscriptions.unwrap_or(1), ..Habits::default() };
        Self { habits, mail, ..Self::listeners(setup) }
    }

    /// Recipients that are away, except for as long as it takes to sign in and get their mail.
    pub fn absentees(setup: &Setup, mail: Mail) -> Self {
        let cast = Self::recipients(setup, mail);
        Self { habits: Habits { leaves: true, ..cast.habits }, ..cast }
    }
}

/// How many workers a run takes.
pub fn size(setup: &Setup) -> Result<u32, String> {
    let files = host::raise_open_files();
    let room = files.saturating_sub(setup.senders + SPARE_FILES).max(1);
    match (setup.workers, setup.sockets().div_ceil(room)) {
        (None, needed) => Ok(needed.max(setup.sockets().div_ceil(DEVICES_EACH_MAX))),
        (Some(workers), needed) if workers >= needed => Ok(workers.min(setup.devices)),
        (Some(_), needed) => {
            Err(format!("a process may open {files} files; use at least {needed} --workers"))
        }
    }
}

pub struct Pool {
    workers: Vec<(Tethered, UnixStream)>,
}

impl Pool {
    pub fn start(setup: &Setup, cast: Cast, endpoint: &Endpoint, size: u32) -> Result<Self, String> {
        let sources = Sources::choose(&setup.source, endpoint.address.ip(), setup.devices)?;
        let payload_bytes = cast.mail.payload.into();
        let signed =
            if cast.dialect == Dialect::Notify { sign(payload_bytes)? } else { SignedText::default() };
        let (mut pool, epoch) = (Self { workers: Vec::new() }, clock::now());
        for worker in (0..size).map(|index| Share { index, of: size }) {
            let plan = Plan {
                worker,
                epoch,
                first: setup.offset + worker.start(setup.devices),
                devices: worker.part(setup.devices),
                endpoint: endpoint.clone(),
                sources: sources.clone(),
                dialect: cast.dialect,
                habits: cast.habits,
                token_key: setup.token_key.clone(),
                signed: signed.clone(),
                payload_bytes,
                ping_interval: Some(setup.ping_interval).filter(|interval| !interval.is_zero()),
                ack_delay: cast.mail.ack_delay,
                connecting_max: worker.part(setup.connecting).max(1) as usize,
                sockets_max: worker.part(setup.sockets()).max(1) as usize,
                niceness: setup.nice,
                senders: worker.part(setup.senders).max(1) as usize,
            };
            let spawned = spawn(&plan).map_err(|error| {
                format!("cannot start a worker: {error}; raise the limits, or use fewer --workers")
            });
            pool.workers.push(spawned?);
        }
        pool.gather().map(|_| pool)
    }

    /// Gives every worker the order, and adds up their answers.
    pub fn order(&self, order: Order) -> Result<Status, String> {
        // A worker that has ended left its reason to be read.
        self.workers.iter().for_each(|(_, control)| _ = orders::write(control, &order));
        self.gather()
    }

    fn gather(&self) -> Result<Status, String> {
        let mut sum = Status::default();
        for (_, control) in &self.workers {
            let answer: Answer = orders::read(control)
                .map_err(|error| format!("a worker stopped answering: {error}; try fewer --devices"))?;
            sum.merge(answer?);
        }
        Ok(sum)
    }
}

impl Drop for Pool {
    /// Closing a million sockets takes a while, so all start on it before any is waited for.
    fn drop(&mut self) {
        self.workers.iter_mut().for_each(|(process, _)| process.cut());
    }
}

fn spawn(plan: &Plan) -> io::Result<(Tethered, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let process = Tethered::spawn(OWN_PROGRAM, worker::NAME, Signal::KILL, |command| {
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null())
    })?;
    orders::write(&ours, plan)?;
    Ok((process, ours))
}

fn sign(bytes: usize) -> Result<SignedText, String> {
    let failed = |_| "cannot make a sender's RSA key and signature".to_owned();
    let key = KeyPair::generate(KeySize::Rsa2048).map_err(failed)?;
    let (text, mut signature) = ("x".repeat(bytes), vec![0; key.public_modulus_len()]);
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature).map_err(failed)?;
    Ok(SignedText { pbkbase64: STANDARD.encode(key.public_key()), text, signature: hex::encode(signature) })
}
