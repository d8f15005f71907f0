//! `peers`: compares rouse with uWebSockets and Nchan, with one thread each and under the same load.
//!
//! A shared host's speed drifts, so the servers take turns and each is given its median.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::value_parser;

use super::{ping, push};
use crate::control::{Dialect, Pace};
use crate::options::{DEVICES_MAX, MessageOptions, Setup, time};
use crate::pool::Workload;
use crate::report::{Comparison, Entry, Report, Value};
use crate::run::{IN_FLIGHT, Run};

#[derive(clap::Args)]
pub struct Peers {
    /// Connections to each server
    #[arg(long, short = 'n', value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = value_parser!(u32).range(1..=DEVICES_MAX))]
    devices: u32,
    /// How long each load lasts
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = time)]
    duration: Duration,
    /// How many turns each server has under each load
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// rouse's back ends
    #[arg(long, value_delimiter = ',', default_value = "uring,epoll", value_parser = ["uring", "epoll"])]
    io: Vec<String>,
    /// Measure pings and pushes over TLS instead, on the first back end, with compact sessions and without
    #[arg(long)]
    tls: bool,
    /// The script that builds the peers [default: loadtest/peers/build in the checkout]
    #[arg(hide_default_value = true)]
    #[arg(long, value_name = "FILE", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/build"))]
    build: PathBuf,
    /// Where it keeps them [default: target/peers in the checkout]
    #[arg(hide_default_value = true)]
    #[arg(long, value_name = "DIR", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/peers"))]
    peers_dir: PathBuf,
    /// A rouse binary [default: the server that is built into this one]
    #[arg(long, value_name = "PATH")]
    server: Option<PathBuf>,
    /// A setting for rouse, as in --set embedded.cache=64MiB
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Where to make the servers' temporary folders, which should be on a real disk
    #[arg(long, value_name = "DIR", default_value_os_t = Setup::default().data_dir)]
    data_dir: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
enum Trial {
    Ping,
    IdleTls,
    Push,
    PingTls,
    PushTls,
}

struct Peer {
    name: &'static str,
    program: &'static str,
    dialect: Dialect,
}

impl Trial {
    fn peer(self) -> Option<Peer> {
        match self {
            Self::Ping | Self::IdleTls | Self::PingTls => {
                Some(Peer { name: "uWebSockets", program: "uws-echo", dialect: Dialect::Echo })
            }
            Self::Push => Some(Peer { name: "Nchan", program: "nchan", dialect: Dialect::Nchan }),
            Self::PushTls => None,
        }
    }

    fn is_tls(self) -> bool {
        matches!(self, Self::IdleTls | Self::PingTls | Self::PushTls)
    }

    fn pushes(self) -> bool {
        matches!(self, Self::Push | Self::PushTls)
    }

    /// The figures that are compared: each one's key in a run's report, and its name.
    fn measures(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Ping => &[("cpu_per_ping", "CPU a ping"), ("user_per_device", "Bytes an idle connection")],
            Self::IdleTls => &[("user_per_device", "Bytes an idle TLS connection")],
            Self::Push => &[("cpu_per_push", "CPU a push")],
            Self::PingTls => &[
                ("cpu_per_ping", "CPU a ping over TLS"),
                ("user_per_device", "Bytes an idle TLS connection"),
            ],
            Self::PushTls => &[("cpu_per_push", "CPU a push over TLS")],
        }
    }
}

impl Peers {
    pub fn execute(&self) -> Result<Report> {
        self.build()?;
        let mut report =
            Report::new("peers", self.devices, "rouse with one shard, and each peer with one thread".into());
        let trials: &[_] = if self.tls {
            &[Trial::PingTls, Trial::PushTls]
        } else {
            &[Trial::Ping, Trial::IdleTls, Trial::Push]
        };
        let outcome = trials.iter().try_for_each(|&trial| {
            let turns = self.run_rounds(trial, &mut report)?;
            let groups = match turns.split_last() {
                // Compact sessions are set beside each of the others in turn.
                Some((compact, others)) if self.tls => {
                    others.iter().map(|other| vec![other, compact]).collect()
                }
                _ => vec![Vec::from_iter(&turns)],
            };
            for measure in trial.measures() {
                report.comparisons.extend(groups.iter().filter_map(|group| compare(*measure, group)));
            }
            Ok(())
        });
        if !self.tls {
            report.note("rouse's push is synced to disk, and acknowledged 50 ms later. Nchan's is neither.");
        }
        report.note("CPU is that of all a server's threads, the store's among them.");
        report.set_outcome(report.audit, outcome);
        Ok(report)
    }

    fn build(&self) -> Result<()> {
        let script = self.build.display();
        let mut command = Command::new(&self.build);
        // Standard output is the report's.
        command.arg(&self.peers_dir).stdin(Stdio::null()).stdout(std::io::stderr());
        match command.status() {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(anyhow!("{script} failed ({status}); see its output above")),
            Err(error) => {
                Err(anyhow!("cannot run {script}: {error}; give --build the path of loadtest/peers/build"))
            }
        }
    }

    /// Returns each server's name and reports, the peer's first.
    fn run_rounds(&self, trial: Trial, whole: &mut Report) -> Result<Vec<(&'static str, Vec<Report>)>> {
        let servers = self.servers(trial);
        let mut turns: Vec<_> = servers.iter().map(|(name, _)| (*name, Vec::new())).collect();
        // Memory hardly varies from run to run.
        let rounds = if trial == Trial::IdleTls { 1 } else { self.rounds };
        for round in 1..=rounds {
            for ((name, setup), (_, reports)) in servers.iter().zip(&mut turns) {
                let report = self.run(trial, setup, &format!("{name}, round {round} of {rounds}"))?;
                whole.audit += report.audit;
                // The first round's notes stand for all rounds. The one on kernel memory is about a figure not shown.
                let notes =
                    report.notes.iter().filter(|note| round == 1 && !note.starts_with("Kernel memory"));
                for note in notes {
                    whole.note(format!("{name}: {note}"));
                }
                if let Some(why) = &report.failure {
                    bail!("{name}: {why}");
                }
                reports.push(report);
            }
        }
        Ok(turns)
    }

    fn servers(&self, trial: Trial) -> Vec<(&'static str, Setup)> {
        let shared = Setup {
            devices: self.devices,
            tls: trial.is_tls(),
            ping_interval: Duration::ZERO,
            // A connection for each request in flight, so that pipelining favours no server.
            senders: if trial.pushes() { IN_FLIGHT } else { 1 },
            // uWebSockets has a short queue for new connections, and one that overflows it waits for seconds.
            // Of TLS handshakes it serves a few a pass, the newest first, so that early ones would time out.
            connecting: if trial.is_tls() { 8 } else { IN_FLIGHT },
            data_dir: self.data_dir.clone(),
            ..Setup::default()
        };
        let mut servers = Vec::new();
        if let Some(Peer { name, program, dialect }) = trial.peer() {
            let server = Some(self.peers_dir.join(program));
            servers.push((
                name,
                Setup { server, dialect: Some(dialect), subscriptions: Some(0), ..shared.clone() },
            ));
        }
        let ours = |io: &String, setting: Option<&str>| {
            // The notification API's ping is the very frame that the echo server gets.
            let dialect = Some(if trial.pushes() { Dialect::Webpush } else { Dialect::Notify });
            let set = self.set.iter().cloned().chain(setting.map(String::from)).collect();
            Setup {
                server: self.server.clone(),
                set,
                dialect,
                io: io.clone(),
                shards: Some(1),
                ..shared.clone()
            }
        };
        match self.io.first() {
            Some(io) if self.tls => {
                servers.push(("not compact", ours(io, Some("tls.compact=false"))));
                servers.push(("compact", ours(io, None)));
            }
            _ => {
                let name = |io: &String| if io == "uring" { "io_uring" } else { "epoll" };
                servers.extend(self.io.iter().map(|io| (name(io), ours(io, None))));
            }
        }
        servers
    }

    fn run(&self, trial: Trial, setup: &Setup, title: &str) -> Result<Report> {
        let workload = if trial.pushes() {
            Workload::recipients(setup, MessageOptions::default())
        } else {
            Workload::idle(setup)
        };
        Run::execute("peers", setup, workload, |run| {
            run.phase(title);
            match trial {
                Trial::Ping | Trial::PingTls => {
                    run.join_and_measure_memory().and_then(|_| ping::measure(run, IN_FLIGHT, self.duration))
                }
                Trial::IdleTls => run.join_and_measure_memory().and_then(|_| run.ping_all()).map(drop),
                Trial::Push | Trial::PushTls => {
                    run.join()?;
                    run.until_quiet()?;
                    push::measure(run, Pace::InFlight(IN_FLIGHT), self.duration)
                }
            }
        })
    }
}

fn compare(
    (key, measure): (&str, &'static str),
    turns: &[&(&'static str, Vec<Report>)],
) -> Option<Comparison> {
    let entries = turns.iter().map(|(name, reports)| {
        let rounds: Vec<_> = reports.iter().filter_map(|report| report.figure(key)).collect();
        Some(Entry { name, median: median(rounds.clone())?, ratio: 1.0, rounds })
    });
    let mut entries = entries.collect::<Option<Vec<_>>>()?.into_iter();
    let peer = entries.next()?;
    let rouse =
        entries.map(|entry| Entry { ratio: entry.median.number() / peer.median.number(), ..entry }).collect();
    Some(Comparison { measure, peer, rouse })
}

fn median(mut values: Vec<Value>) -> Option<Value> {
    values.sort_by(|one, other| one.number().total_cmp(&other.number()));
    values.get(values.len() / 2).copied()
}
