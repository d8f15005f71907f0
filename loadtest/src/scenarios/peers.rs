//! `peers`: rouse beside the best at each job, one thread each, under the same load.
//!
//! A shared host's speed drifts, so the servers take turns and each is given its median.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use clap::value_parser;

use super::{ping, push};
use crate::options::{DEVICES_MAX, Mail, Setup, time};
use crate::orders::{Dialect, Pace};
use crate::pool::Cast;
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
}

struct Peer {
    name: &'static str,
    program: &'static str,
    dialect: Dialect,
}

impl Trial {
    fn peer(self) -> Peer {
        match self {
            Self::Ping | Self::IdleTls => {
                Peer { name: "uWebSockets", program: "uws-echo", dialect: Dialect::Echo }
            }
            Self::Push => Peer { name: "Nchan", program: "nchan", dialect: Dialect::Nchan },
        }
    }

    /// The figures that are compared: each one's key in a run's report, and its name.
    fn measures(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Ping => &[("cpu_per_ping", "CPU a ping"), ("user_per_device", "Bytes an idle connection")],
            Self::IdleTls => &[("user_per_device", "Bytes an idle TLS connection")],
            Self::Push => &[("cpu_per_push", "CPU a push")],
        }
    }
}

impl Peers {
    pub fn perform(&self) -> Result<Report, String> {
        self.build()?;
        let mut report =
            Report::new("peers", self.devices, "rouse with one shard, and each peer with one thread".into());
        let outcome = [Trial::Ping, Trial::IdleTls, Trial::Push].into_iter().try_for_each(|trial| {
            let turns = self.take_turns(trial, &mut report)?;
            report
                .comparisons
                .extend(trial.measures().iter().filter_map(|measure| compare(*measure, &turns)));
            Ok(())
        });
        report.note("rouse's push is synced to disk, and acknowledged 50 ms later. Nchan's is neither.");
        report.note("CPU is that of all a server's threads, the store's among them.");
        report.conclude(report.audit, outcome);
        Ok(report)
    }

    fn build(&self) -> Result<(), String> {
        let script = self.build.display();
        let mut command = Command::new(&self.build);
        // Standard output is the report's.
        command.arg(&self.peers_dir).stdin(Stdio::null()).stdout(std::io::stderr());
        match command.status() {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("{script} failed ({status}); see its output above")),
            Err(error) => {
                Err(format!("cannot run {script}: {error}; give --build the path of loadtest/peers/build"))
            }
        }
    }

    /// Returns each server's name and reports, the peer's first.
    fn take_turns(
        &self,
        trial: Trial,
        whole: &mut Report,
    ) -> Result<Vec<(&'static str, Vec<Report>)>, String> {
        let entrants = self.entrants(trial);
        let mut turns: Vec<_> = entrants.iter().map(|(name, _)| (*name, Vec::new())).collect();
        // Memory hardly varies from run to run.
        let rounds = if trial == Trial::IdleTls { 1 } else { self.rounds };
        for round in 1..=rounds {
            for ((name, setup), (_, reports)) in entrants.iter().zip(&mut turns) {
                let report = self.run(trial, setup, &format!("{name}, round {round} of {rounds}"))?;
                whole.audit += report.audit;
                // What went wrong is worth keeping. How a figure was taken is the same in every run.
                let notes =
                    report.notes.iter().filter(|note| round == 1 && !note.starts_with("Kernel memory"));
                notes.for_each(|note| whole.note(format!("{name}: {note}")));
                report.failure.as_ref().map_or(Ok(()), |why| Err(format!("{name}: {why}")))?;
                reports.push(report);
            }
        }
        Ok(turns)
    }

    fn entrants(&self, trial: Trial) -> Vec<(&'static str, Setup)> {
        let shared = Setup {
            devices: self.devices,
            tls: trial == Trial::IdleTls,
            ping_interval: Duration::ZERO,
            // A connection for each request in flight, so that pipelining favours no server.
            senders: if trial == Trial::Push { IN_FLIGHT } else { 1 },
            // uWebSockets has a short queue for new connections, and one that overflows it waits for seconds.
            // Of TLS handshakes it serves a few a pass, the newest first, so that early ones would time out.
            connecting: if trial == Trial::IdleTls { 8 } else { IN_FLIGHT },
            data_dir: self.data_dir.clone(),
            ..Setup::default()
        };
        let Peer { name, program, dialect } = trial.peer();
        let server = Some(self.peers_dir.join(program));
        let peer = Setup { server, dialect: Some(dialect), subscriptions: Some(0), ..shared.clone() };
        let ours = self.io.iter().map(|io| {
            // The notification API's ping is the very frame that the echo server gets.
            let dialect = Some(if trial == Trial::Push { Dialect::Webpush } else { Dialect::Notify });
            let (server, set) = (self.server.clone(), self.set.clone());
            let setup = Setup { server, set, dialect, io: io.clone(), shards: Some(1), ..shared.clone() };
            (if io == "uring" { "io_uring" } else { "epoll" }, setup)
        });
        std::iter::once((name, peer)).chain(ours).collect()
    }

    fn run(&self, trial: Trial, setup: &Setup, title: &str) -> Result<Report, String> {
        let cast = if trial == Trial::Push {
            Cast::recipients(setup, Mail::default())
        } else {
            Cast::listeners(setup)
        };
        Run::perform("peers", setup, cast, |run| {
            run.phase(title);
            match trial {
                Trial::Ping => run.populate().and_then(|_| ping::measure(run, IN_FLIGHT, self.duration)),
                Trial::IdleTls => run.populate().and_then(|_| run.call_roll()).map(drop),
                Trial::Push => {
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
    turns: &[(&'static str, Vec<Report>)],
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
