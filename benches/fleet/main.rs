//! Signs a fleet of devices in to a server of its own on loopback, and measures what they cost it.

mod client;
mod server;
mod worker;

use std::time::{Duration, Instant};

use clap::Parser;

use client::{Client, Keys};
use server::Server;
use worker::Worker;

/// Both ends of a connection, in the kernel and in the workers, with some to spare.
const BYTES_PER_DEVICE: u64 = 32 << 10;
const MEMORY_LEFT_FREE: u64 = 2 << 30;

/// Long enough for the server to flush and give back what the last step used.
const SETTLE: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_secs(10);

#[derive(Parser)]
pub struct Options {
    /// [default: 100000, or 1000 under `cargo test`]
    #[arg(
        long,
        default_value_t = 1000,
        default_value_if("bench", "true", "100000"),
        hide_default_value = true
    )]
    devices: usize,
    #[arg(long, default_value_t = 8)]
    shards: u16,
    #[arg(long, default_value = "uring")]
    io: String,
    #[arg(long)]
    tls: bool,
    /// Subscribe every device to one URL, and then send a notification to it
    #[arg(long)]
    broadcast: bool,
    /// With --broadcast: kill the server once it has accepted the notification, and start it again
    #[arg(long, requires = "broadcast")]
    crash: bool,
    /// Sign in with Web Push instead, and register this many subscriptions for each device
    #[arg(long, value_name = "SUBSCRIPTIONS", conflicts_with = "broadcast")]
    webpush: Option<usize>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
    #[arg(long, hide = true)]
    worker: Option<usize>,
}

fn main() {
    let options = Options::parse();
    if let Some(index) = options.worker {
        return worker::run(index, &options);
    }
    let (devices, count) = (options.devices, options.devices as f64);
    let available = server::kibibytes("/proc/meminfo", "MemAvailable:") << 10;
    assert!(
        devices as u64 * BYTES_PER_DEVICE + MEMORY_LEFT_FREE < available,
        "too many devices for this host's memory"
    );

    let mut server = Server::start(&options);
    let keys = Keys::generate();
    let mut workers: Vec<_> = (0..devices.div_ceil(worker::DEVICES_MAX)).map(Worker::spawn).collect();
    std::thread::sleep(SETTLE);
    let (empty, cpu) = (server.resident_bytes(), server.cpu());
    println!(
        "{devices} devices, {} shards on {}, {}",
        options.shards,
        options.io,
        if options.tls { "TLS" } else { "plain" }
    );

    Worker::all(&mut workers, &format!("connect {} {}", server.address, server.certificate().display()));
    println!("CPU to get a credential and sign in: {:.1?} a device", (server.cpu() - cpu).div_f64(count));
    let mut path = String::new();
    if options.webpush.is_some() {
        Worker::all(&mut workers, "register");
    } else if options.broadcast {
        path = Worker::all(&mut workers, &format!("subscribe {}", keys.pbkbase64()));
    }
    std::thread::sleep(SETTLE);
    let (held, cpu) = (server.resident_bytes(), server.cpu());
    println!("resident: {:.1} MB empty, {:.1} MB with the devices", empty as f64 / 1e6, held as f64 / 1e6);
    println!("growth: {:.0} bytes a device", (held as f64 - empty as f64) / count);
    std::thread::sleep(IDLE);
    println!("CPU while idle: {:.3}% of a core", 100.0 * (server.cpu() - cpu).div_duration_f64(IDLE));

    let cpu = server.cpu();
    Worker::all(&mut workers, "ping");
    println!("every device answered a ping: {:.1?} of CPU each", (server.cpu() - cpu).div_f64(count));

    if options.broadcast {
        let mut sender = Client::new(server.address, &server.certificate(), options.tls).connect(0);
        let (request, cpu, started) = (keys.notification(&path), server.cpu(), Instant::now());
        assert!(client::exchange(&mut sender, &request).contains("ACCEPTED"));
        println!("a broadcast was accepted after {:.1?}", started.elapsed());
        if options.crash {
            server.restart(&options);
            Worker::all(
                &mut workers,
                &format!("connect {} {}", server.address, server.certificate().display()),
            );
            Worker::all(&mut workers, "receive");
            println!("after kill -9 and a restart, every device got it");
        } else {
            Worker::all(&mut workers, "receive");
            println!("every device had it after {:.1?}", started.elapsed());
            std::thread::sleep(SETTLE);
            println!(
                "CPU to store, deliver and acknowledge it: {:.1?} a device",
                (server.cpu() - cpu).div_f64(count)
            );
        }
    }
}
