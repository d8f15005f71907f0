//! The Autobahn suite, against the real codec, event loop and drivers. Only a test build can echo.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;

use super::{Node, Shard, ShardMessage, inbox, run};
use crate::config::IoBackend;
use crate::io::uring::Descriptors;
use crate::io::{Driver, DriverError, Waker, bind_shared, epoll, uring};
use crate::metrics::Counters;
use crate::model::Layout;
use crate::queue::Queue;
use crate::simulation::TLS;
use crate::wire::websocket::{Message, write_text};

/// The suite's other groups test compression, which the server does not offer.
const GROUPS: [u8; 9] = [1, 2, 3, 4, 5, 6, 7, 9, 10];
const CASES: usize = 301;

const SETTINGS: &str =
    "[limits]\nwebsocket_message = '16MiB'\nbuffer_memory = '1GiB'\nsign_in_timeout = '1h'";
const SOCKETS: usize = 1024;

/// Writes a message back as it came.
pub fn echo(message: &Message, out: &mut Vec<u8>) {
    let (Message::Text(payload) | Message::Binary(payload)) = message else { return };
    let start = out.len();
    write_text(out, |out| out.extend_from_slice(payload));
    // The server never sends binary, whose opcode follows that of text.
    out[start] += u8::from(matches!(message, Message::Binary(_)));
}

/// The suite's runner has no TLS, so this gives it a plain port that leads to `server` through rustls.
fn tunnel_to(server: SocketAddr) -> SocketAddr {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let relay = async move |mut plain: TcpStream| {
        let socket = TcpStream::connect(server).await?;
        plain.set_nodelay(true).and(socket.set_nodelay(true))?;
        let connector = TlsConnector::from(TLS.client.clone());
        let mut secure = connector.connect("localhost".try_into().unwrap(), socket).await?;
        tokio::io::copy_bidirectional(&mut plain, &mut secure).await
    };
    std::thread::spawn(move || {
        runtime.block_on(async {
            while let Ok((plain, _)) = listener.accept().await {
                tokio::spawn(async move { relay(plain).await });
            }
        })
    });
    address
}

fn run_suite<D: Driver>(is_tls: bool, drivers: fn(&[Waker], usize) -> Result<Vec<D>, DriverError>) {
    let waker = Waker::new().unwrap();
    let driver = drivers(std::slice::from_ref(&waker), SOCKETS).unwrap().remove(0);
    let (settings, jobs) = (Arc::new(toml::from_str(SETTINGS).unwrap()), Arc::new(Queue::new(1, || {})));
    let node = Node::bare(settings, Layout::SINGLE, vec![jobs], [inbox(waker)].into(), SOCKETS);
    let listener = bind_shared(([127, 0, 0, 1], 0).into(), 1, Duration::from_secs(60)).unwrap().remove(0);
    let address = listener.local_addr().unwrap();
    let address = if is_tls { tunnel_to(address) } else { address };
    node.inboxes[0].push_or_wait(ShardMessage::Listen(listener, is_tls.then(|| TLS.server.clone())));
    let counters = Arc::<Counters>::default();
    let shard_counters = counters.clone();
    std::thread::spawn(move || {
        let mut shard = Shard::new(0, driver, node, shard_counters)?;
        shard.enable_echo();
        run(vec![shard], None)
    });

    let (reports, mut kosoku) = (TempDir::new().unwrap(), Command::new("kosoku"));
    kosoku.args(GROUPS.map(|group| format!("--include={group}.*"))).args(["--parallelism=4", "--outdir"]);
    let output =
        kosoku.arg(reports.path()).arg(address.to_string()).output().expect("kosoku is not installed");
    let index = std::fs::read(reports.path().join("index.json")).unwrap_or_else(|_| panic!("{output:?}"));
    let index: serde_json::Map<_, _> = serde_json::from_slice(&index).unwrap();
    let cases: Vec<_> = index.values().flat_map(|agent| agent.as_object().unwrap()).collect();
    let count = |verdicts: &[&str]| {
        let has = |case: &serde_json::Value, part: &str| verdicts.contains(&case[part].as_str().unwrap());
        cases.iter().filter(|(_, case)| has(case, "behavior") && has(case, "behaviorClose")).count()
    };
    println!(
        "{} are strictly right, and {} informational",
        count(&["OK"]),
        count(&["OK", "INFORMATIONAL"]) - count(&["OK"])
    );
    assert_eq!(
        count(&["OK", "INFORMATIONAL", "NON-STRICT"]),
        CASES,
        "{}",
        String::from_utf8_lossy(&output.stdout)
    );
    assert_eq!(counters.tls_compactions.get() >= CASES as u64, is_tls);
}

#[test]
#[ignore = "needs kosoku, which tests/run installs"]
fn autobahn_passes_on_io_uring() {
    run_suite(false, |wakers, sockets| {
        uring::create_drivers(wakers, Layout::SINGLE, sockets, uring::choose_descriptors(IoBackend::Uring).0)
    });
}

#[test]
#[ignore = "needs kosoku, which tests/run installs"]
fn autobahn_passes_on_io_uring_with_ordinary_descriptors() {
    run_suite(false, |wakers, sockets| {
        uring::create_drivers(wakers, Layout::SINGLE, sockets, Descriptors::Ordinary)
    });
}

#[test]
#[ignore = "needs kosoku, which tests/run installs"]
fn autobahn_passes_on_epoll() {
    run_suite(false, epoll::create_drivers);
}

#[test]
#[ignore = "needs kosoku, which tests/run installs"]
fn autobahn_passes_over_compact_tls() {
    run_suite(true, epoll::create_drivers);
}
