//! The worker processes: how many there are, what they need, and giving them orders.

use std::io;
use std::ops::Range;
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
use crate::tally::Counts;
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

/// How many of the first devices use TLS. A worker's either all do or all do not.
pub fn tls_devices(setup: &Setup, workers: u32) -> u32 {
    let least = if setup.uses_tls() { setup.tls_devices_min.unwrap_or(setup.devices) } else { 0 };
    let mut starts = (0..workers).map(|index| Share { index, of: workers }.start(setup.devices));
    starts.find(|start| *start >= least).unwrap_or(setup.devices)
}

/// Workers whose devices play one part, and take the same orders.
#[derive(Clone, Copy, PartialEq)]
pub struct Group(usize);

impl Group {
    /// The devices that a run starts with. Most scenarios have no others.
    pub const FIRST: Self = Self(0);
}

#[derive(Default)]
pub struct Pool {
    workers: Vec<Worker>,
    /// Each group's, as of the latest order.
    counts: Vec<Counts>,
}

struct Worker {
    process: Tethered,
    control: UnixStream,
    group: Group,
    /// Its devices' numbers.
    devices: Range<u32>,
}

impl Pool {
    /// Starts a group of `size` workers.
    pub fn add(
        &mut self,
        setup: &Setup,
        cast: Cast,
        endpoint: &Endpoint,
        size: u32,
    ) -> Result<Group, String> {
        let sources = Sources::choose(&setup.source, endpoint.address.ip(), setup.devices)?;
        let payload_bytes = cast.mail.payload.into();
        let signed =
            if cast.dialect == Dialect::Notify { sign(payload_bytes)? } else { SignedText::default() };
        let (group, earlier, epoch) = (Group(self.counts.len()), self.workers.len(), clock::now());
        self.counts.push(Counts::default());
        for worker in (0..size).map(|index| Share { index, of: size }) {
            let is_plain = worker.start(setup.devices) >= tls_devices(setup, size);
            let endpoint = endpoint.plain.as_deref().filter(|_| is_plain).unwrap_or(endpoint);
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
                enrolment_key: setup.enrolment_key.map(String::from),
                signed: signed.clone(),
                payload_bytes,
                ping_interval: Some(setup.ping_interval).filter(|interval| !interval.is_zero()),
                ack_delay: cast.mail.ack_delay,
                connecting_max: worker.part(setup.connecting).max(1) as usize,
                sockets_max: worker.part(setup.sockets()).max(1) as usize,
                niceness: setup.nice,
                senders: worker.part(setup.senders).max(1) as usize,
            };
            let (process, control) = spawn(&plan).map_err(|error| {
                format!("cannot start a worker: {error}; raise the limits, or use fewer --workers")
            })?;
            self.workers.push(Worker {
                process,
                control,
                group,
                devices: plan.first..plan.first + plan.devices,
            });
        }
        self.workers[earlier..].iter().try_for_each(|worker| worker.answer().map(drop))?;
        Ok(group)
    }

    /// Gives a group the order, asks the others for a report, and adds up all the answers.
    pub fn order(&mut self, group: Group, order: &Order) -> Result<Status, String> {
        for worker in &self.workers {
            worker.tell(if worker.group == group { order } else { &Order::Report });
        }
        let (mut sum, mut counts) = (Status::default(), vec![Counts::default(); self.counts.len()]);
        for worker in &self.workers {
            let status = worker.answer()?;
            counts[worker.group.0] += status.counts;
            sum.merge(status);
        }
        self.counts = counts;
        Ok(sum)
    }

    pub fn counts(&self, group: Group) -> Counts {
        self.counts[group.0]
    }

    /// Hands each worker its part of the codes of consecutive devices.
    pub fn deal_codes(&self, first: u32, codes: &[String]) -> Result<(), String> {
        for worker in &self.workers {
            let (start, end) =
                (worker.devices.start.max(first), worker.devices.end.min(first + codes.len() as u32));
            if start < end {
                worker.tell(&Order::Codes(
                    start,
                    codes[(start - first) as usize..(end - first) as usize].into(),
                ));
                worker.answer()?;
            }
        }
        Ok(())
    }
}

impl Worker {
    /// A worker that has ended left its reason to be read as its answer.
    fn tell(&self, order: &Order) {
        _ = orders::write(&self.control, order);
    }

    fn answer(&self) -> Answer {
        orders::read(&self.control)
            .map_err(|error| format!("a worker stopped answering: {error}; try fewer --devices"))?
    }
}

impl Drop for Pool {
    /// Closing a million sockets takes a while, so all start on it before any is waited for.
    fn drop(&mut self) {
        self.workers.iter_mut().for_each(|worker| worker.process.cut());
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
