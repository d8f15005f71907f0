//! What the server asks of its host, and what it finds there.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use io_uring::{EnterFlags, IoUring};
use rustix::thread::sched_getaffinity;

use crate::harness::{Device, Mode, PATIENCE, Server, eventually};

in_every_mode! { an_idle_device_keeps_no_other_socket_open }

const URING: Mode = Mode { io: "uring", tls: false };

/// The folder in `/proc` of each thread that runs shards.
fn shard_threads(server: &Server) -> Vec<PathBuf> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let name = |thread: &Path| fs::read_to_string(thread.join("comm")).unwrap_or_default();
    threads.flatten().map(|entry| entry.path()).filter(|thread| name(thread).starts_with("shards-")).collect()
}

fn status(folder: &Path, name: &str) -> String {
    let status = fs::read_to_string(folder.join("status")).unwrap();
    status.lines().find_map(|line| line.strip_prefix(name)).expect(name).trim().into()
}

/// With direct descriptors, this fails on Linux 6.1 to 6.12.
fn an_idle_device_keeps_no_other_socket_open(mode: Mode) {
    let server = Server::with_shards(mode, 1, "");
    let mut idle = Device::new(&server);
    // The server closes this one with no shutdown, so its FIN is sent only as the socket is freed.
    let mut leaver = TcpStream::connect(server.address).unwrap();
    leaver.set_read_timeout(Some(PATIENCE)).unwrap();
    leaver.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(leaver.read(&mut [0]).unwrap(), 0);
    idle.expect_nothing();
}

#[test]
fn a_kernel_that_frees_direct_descriptors_gets_them() {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers =
        release.split(|letter: char| !letter.is_ascii_digit()).map(|digits| digits.parse::<u32>());
    let version = (numbers.next().unwrap().unwrap(), numbers.next().unwrap().unwrap());
    for io in ["auto", "uring"] {
        let log = Server::start(Mode { io, tls: false }, "").log();
        let has_fallen_back =
            log.contains("before 6.13") && log.contains("with ordinary descriptors, with room");
        // An older kernel may have had the change backported.
        assert!(
            log.contains("shards on io_uring, with room") || version < (6, 13) && has_fallen_back,
            "{log}"
        );
    }
}

#[test]
fn ordinary_descriptors_are_all_given_back() {
    let server = Server::start(Mode { io: "uring-fd", tls: false }, "store = 'embedded'");
    assert!(server.log().contains("3 shards on io_uring with ordinary descriptors"));
    let sockets = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flatten();
        let targets = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
        targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
    };
    let before = sockets();
    // Most of them move to another shard as they sign in.
    let devices: Vec<_> = (0..30).map(|_| Device::new(&server)).collect();
    eventually("each device has one descriptor", || sockets() == before + devices.len());
    drop(devices);
    eventually("they are closed", || sockets() == before);
}

#[test]
fn an_idle_shard_is_not_in_iowait_where_the_kernel_can_tell() {
    let server = Server::with_shards(URING, 1, "");
    let call = shard_threads(&server)[0].join("syscall");
    let mut flags = None;
    eventually("the shard waits", || {
        // The call's number, and then its arguments.
        let text = fs::read_to_string(&call).unwrap();
        let words: Vec<_> = text.split(' ').collect();
        if words[0] == libc::SYS_io_uring_enter.to_string() {
            flags = u32::from_str_radix(words[4].trim_start_matches("0x"), 16)
                .ok()
                .map(EnterFlags::from_bits_retain);
        }
        flags.is_some()
    });
    let kernel_has_it = IoUring::new(2).unwrap().params().is_feature_no_iowait();
    assert_eq!(flags.unwrap().contains(EnterFlags::NO_IOWAIT), kernel_has_it);
}

#[test]
fn transparent_huge_pages_are_off() {
    let server = Server::start(Mode::ANY, "");
    assert_eq!(status(Path::new(&format!("/proc/{}", server.pid())), "THP_enabled:"), "0");
    // Where they are on for all, this shows that none was taken before they were turned off.
    let totals = fs::read_to_string(format!("/proc/{}/smaps_rollup", server.pid())).unwrap();
    let huge = totals.lines().find_map(|line| line.strip_prefix("AnonHugePages:"));
    assert_eq!(huge.map(str::trim), Some("0 kB"));
}

/// Checks that the shards' threads have a core each, or else may all run wherever this test may.
#[track_caller]
fn expect_pinned(
    is_pinned: bool,
    shards: usize,
    settings: &str,
    adjust: impl FnOnce(&mut Command) -> &mut Command,
) {
    let mut server = Server::prepare(Mode::ANY);
    server.configure(settings);
    let mut command = server.command();
    adjust(command.args(["--shards", &shards.to_string()]));
    server.launch(command);
    let allowed = |thread: &PathBuf| status(thread, "Cpus_allowed_list:");
    let mut lists: Vec<_> = shard_threads(&server).iter().map(allowed).collect();
    assert!(!lists.is_empty());
    if is_pinned {
        lists.sort();
        assert!(lists.iter().all(|list| list.parse::<usize>().is_ok()), "{lists:?}");
        assert!(lists.windows(2).all(|pair| pair[0] != pair[1]), "{lists:?}");
    } else {
        assert_eq!(lists, vec![allowed(&"/proc/thread-self".into()); lists.len()]);
    }
}

#[test]
fn threads_are_pinned_only_if_there_is_one_for_each_core() {
    let cores = sched_getaffinity(None).unwrap().count() as usize;
    let has_quota = std::thread::available_parallelism().unwrap().get() < cores;
    expect_pinned(cores == 1, 1, "", |command| command);
    expect_pinned(!has_quota, cores, "", |command| command);
    expect_pinned(!has_quota, cores + 1, "", |command| command);
}

#[test]
fn pinning_can_be_forced_on_or_off_from_any_source() {
    let cores = sched_getaffinity(None).unwrap().count() as usize;
    for (is_pinned, shards, word) in [(true, 1, "always"), (false, cores, "never")] {
        expect_pinned(is_pinned, shards, &format!("pin = '{word}'"), |command| command);
        expect_pinned(is_pinned, shards, &format!("pin = {is_pinned}"), |command| command);
        expect_pinned(is_pinned, shards, "", |command| command.env("ROUSE_PIN", is_pinned.to_string()));
        expect_pinned(is_pinned, shards, "", |command| command.args(["--set", &format!("pin={is_pinned}")]));
    }
}
