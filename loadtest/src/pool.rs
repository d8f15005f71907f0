//! Starts the worker processes, sends them commands, and adds up their replies.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustix::process::Signal;

use crate::child::{ChildProcess, OWN_PROGRAM};
use crate::control::{
    self, Behaviour, Command, Dialect, Endpoint, Plan, Reply, SignedText, Status, WorkerPosition,
};
use crate::options::{MessageOptions, Setup};
use crate::sources::Sources;
use crate::tally::Counts;
use crate::{clock, host, worker};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// A worker's files other than its devices' and senders'.
const SPARE_FILES: u32 = 32;

/// Whatever the limit on files, more devices than this would be too much work for one thread.
const DEVICES_EACH_MAX: u32 = 100_000;

/// What a scenario's devices speak and do, and what that needs of the server.
#[derive(Clone, Copy)]
pub struct Workload {
    pub dialect: Dialect,
    pub behaviour: Behaviour,
    pub mail: MessageOptions,
    /// The server wakes them through a `rouse wakeup-proxy`.
    pub is_proxied: bool,
    /// How many servers they are spread over.
    pub nodes: u8,
}

impl Workload {
    /// Devices that get no messages.
    pub fn idle(setup: &Setup) -> Self {
        let behaviour = Behaviour { subscriptions: setup.subscriptions.unwrap_or(0), ..Behaviour::default() };
        Self {
            dialect: setup.dialect.unwrap_or(Dialect::Webpush),
            behaviour,
            mail: MessageOptions::default(),
            is_proxied: false,
            nodes: 1,
        }
    }

    pub fn recipients(setup: &Setup, mail: MessageOptions) -> Self {
        let behaviour = Behaviour { subscriptions: setup.subscriptions.unwrap_or(1), ..Behaviour::default() };
        Self { behaviour, mail, ..Self::idle(setup) }
    }

    /// Recipients that are away, except for as long as it takes to sign in and get their mail.
    pub fn absent_recipients(setup: &Setup, mail: MessageOptions) -> Self {
        let workload = Self::recipients(setup, mail);
        Self { behaviour: Behaviour { leaves: true, ..workload.behaviour }, ..workload }
    }
}

/// How many workers a run takes.
pub fn size(setup: &Setup) -> Result<u32> {
    let files = host::raise_open_files();
    let mut room = files.saturating_sub(setup.senders + SPARE_FILES).max(1);
    let addresses = setup.wake_network.address_count();
    if addresses < room.min(setup.devices) {
        // Each pass through a small range of wake-up addresses takes a UDP socket too.
        room = (room - room.div_ceil(addresses + 1)).max(1);
    }
    match (setup.workers, setup.sockets().div_ceil(room)) {
        (None, needed) => Ok(needed.max(setup.sockets().div_ceil(DEVICES_EACH_MAX))),
        (Some(workers), needed) if workers >= needed => Ok(workers.min(setup.devices)),
        (Some(_), needed) => {
            Err(anyhow!("a process may open {files} files; use at least {needed} --workers"))
        }
    }
}

/// How many of the first devices use TLS. It is rounded up to whole workers, since a worker has one transport.
pub fn tls_devices(setup: &Setup, workers: u32) -> u32 {
    let least = if setup.uses_tls() { setup.tls_devices_min.unwrap_or(setup.devices) } else { 0 };
    let mut starts = (0..workers).map(|index| WorkerPosition { index, of: workers }.start(setup.devices));
    starts.find(|start| *start >= least).unwrap_or(setup.devices)
}

/// A set of workers that have the same workload, and get the same commands.
#[derive(Clone, Copy, PartialEq)]
pub struct Group(usize);

impl Group {
    /// The devices that a run starts with. Most scenarios have no others.
    pub const FIRST: Self = Self(0);
}

#[derive(Default)]
pub struct Pool {
    workers: Vec<Worker>,
    /// Each group's counts, as of the latest command.
    counts: Vec<Counts>,
}

struct Worker {
    process: ChildProcess,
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
        workload: Workload,
        endpoint: &Endpoint,
        size: u32,
    ) -> Result<Group> {
        let sources = Sources::choose(&setup.source, endpoint.address.ip(), setup.devices)?;
        let payload_bytes = workload.mail.payload.into();
        let signed =
            if workload.dialect == Dialect::Notify { sign(payload_bytes)? } else { SignedText::default() };
        let (group, earlier, epoch) = (Group(self.counts.len()), self.workers.len(), clock::now());
        self.counts.push(Counts::default());
        for worker in (0..size).map(|index| WorkerPosition { index, of: size }) {
            let is_plain = worker.start(setup.devices) >= tls_devices(setup, size);
            let endpoint = match &endpoint.plain {
                Some(plain) if is_plain => plain,
                _ => endpoint,
            };
            let plan = Plan {
                worker,
                epoch,
                first: setup.offset + worker.start(setup.devices),
                devices: worker.part(setup.devices),
                endpoint: endpoint.clone(),
                sources: sources.clone(),
                dialect: workload.dialect,
                behaviour: workload.behaviour,
                token_key: setup.token_key.clone(),
                enrolment_key: setup.enrolment_key.clone(),
                gcm: setup.gcm.clone(),
                wake_network: setup.wake_network.clone(),
                signed: signed.clone(),
                payload_bytes,
                ping_interval: Some(setup.ping_interval).filter(|interval| !interval.is_zero()),
                ack_delay: workload.mail.ack_delay,
                connecting_max: worker.part(setup.connecting).max(1) as usize,
                sockets_max: worker.part(setup.sockets()).max(1) as usize,
                niceness: setup.nice,
                senders: worker.part(setup.senders).max(1) as usize,
            };
            let (process, control) = spawn(&plan).map_err(|error| {
                anyhow!("cannot start a worker: {error}; raise the limits, or use fewer --workers")
            })?;
            self.workers.push(Worker {
                process,
                control,
                group,
                devices: plan.first..plan.first + plan.devices,
            });
        }
        for worker in &self.workers[earlier..] {
            worker.reply()?;
        }
        Ok(group)
    }

    /// Sends a group the command, asks the other groups for a report, and adds up all the replies.
    pub fn command(&mut self, group: Group, command: &Command) -> Result<Status> {
        for worker in &self.workers {
            worker.send(if worker.group == group { command } else { &Command::Report });
        }
        let (mut sum, mut counts) = (Status::default(), vec![Counts::default(); self.counts.len()]);
        for worker in &self.workers {
            let status = worker.reply()?;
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
    pub fn assign_codes(&self, first: u32, codes: &[String]) -> Result<()> {
        for worker in &self.workers {
            let (start, end) =
                (worker.devices.start.max(first), worker.devices.end.min(first + codes.len() as u32));
            if start < end {
                worker.send(&Command::Codes(
                    start,
                    codes[(start - first) as usize..(end - first) as usize].into(),
                ));
                worker.reply()?;
            }
        }
        Ok(())
    }
}

impl Worker {
    /// A failed write is ignored: a worker that has ended left its reason, which [`Self::reply`] reads.
    fn send(&self, command: &Command) {
        _ = control::write(&self.control, command);
    }

    fn reply(&self) -> Result<Status> {
        match control::read(&self.control) {
            Ok(Reply::Status(status)) => Ok(*status),
            Ok(Reply::Fatal { message }) => Err(anyhow!(message)),
            Err(error) => bail!("a worker stopped answering: {error}; try fewer --devices"),
        }
    }
}

impl Drop for Pool {
    /// Closing a million sockets takes a while, so all start on it before any is waited for.
    fn drop(&mut self) {
        for worker in &mut self.workers {
            worker.process.begin_stop();
        }
    }
}

fn spawn(plan: &Plan) -> io::Result<(ChildProcess, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let process = ChildProcess::spawn(OWN_PROGRAM, worker::NAME, Signal::KILL, |command| {
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null())
    })?;
    control::write(&ours, plan)?;
    Ok((process, ours))
}

fn sign(bytes: usize) -> Result<SignedText> {
    let failed = |_| anyhow!("cannot make a sender's RSA key and signature");
    let key = KeyPair::generate(KeySize::Rsa2048).map_err(failed)?;
    let (text, mut signature) = ("x".repeat(bytes), vec![0; key.public_modulus_len()]);
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature).map_err(failed)?;
    Ok(SignedText { pbkbase64: STANDARD.encode(key.public_key()), text, signature: hex::encode(signature) })
}
