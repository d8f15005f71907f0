//! A power cut may leave any part of what was not yet synced as zeros. The same in a synced part is damage.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use rouse_loadtest::disk::{Delays, SlowDisk};
use serde_json::json;

use super::{files, run};
use crate::commands::failure;
use crate::harness::{Device, Http, Mode, Sender, Server, eventually, length};

const SETTINGS: &str = "store = 'embedded'";
const FJALL_JOURNAL: &str = "rouse-data/store/0.jnl";
const BATCH_TRAILER: &[u8] = b"FJL\x03";
const PAGE_BYTES: usize = 4096;
const SECTOR_BYTES: usize = 512;

fn noise() -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(4000).collect()
}

fn copy(server: &Server) -> Server {
    let copy = Server::prepare(Mode::ANY);
    copy.configure(SETTINGS);
    run(Command::new("cp").arg("-r").arg(server.path("rouse-data")).arg(copy.folder.path()));
    copy
}

fn zero(file: &Path, range: Range<usize>) {
    let mut bytes = fs::read(file).unwrap();
    bytes[range].fill(0);
    fs::write(file, bytes).unwrap();
}

/// A large batch in fjall's journal, in two stopped servers.
struct Batch {
    /// As the batch had been written, and nothing that follows its sync had been done.
    unsynced: Server,
    synced: Server,
    place: Range<usize>,
    token: String,
    mail: Vec<String>,
}

impl Batch {
    /// It is the one in which a start recovers some mail.
    fn new() -> Self {
        let mut attempt = None;
        eventually("a server is killed before its checkpoint", || {
            attempt = Self::attempt();
            attempt.is_some()
        });
        attempt.unwrap()
    }

    fn attempt() -> Option<Self> {
        let mut synced = Server::start(Mode::ANY, SETTINGS);
        let ((token, path), mail) =
            (Device::absent(&synced, "user"), Vec::from_iter((0..12).map(|_| noise())));
        Sender::to(&synced).send_all(&path, &mail);
        synced.kill();
        let unsynced = copy(&synced);
        synced.restart();
        synced.kill();

        // The last batch raised the watermark.
        let journal = fs::read(synced.path(FJALL_JOURNAL)).unwrap();
        let mut ends = memchr::memmem::rfind_iter(&journal, BATCH_TRAILER).map(|at| at + BATCH_TRAILER.len());
        let (end, start) = (ends.nth(1)?, ends.next()?);
        fs::write(unsynced.path(FJALL_JOURNAL), &journal[..end]).unwrap();
        (end - start > 10 * PAGE_BYTES).then_some(Self { unsynced, synced, place: start..end, token, mail })
    }

    /// A page takes an item's header with it, unless the item is large. A sector mostly lies inside one.
    fn holes(&self) -> impl Iterator<Item = Range<usize>> {
        let first = self.place.start.next_multiple_of(PAGE_BYTES);
        let pages = (first..self.place.end - PAGE_BYTES).step_by(length(5, 1) * PAGE_BYTES);
        pages.flat_map(|page| [page..page + PAGE_BYTES, page..page + SECTOR_BYTES])
    }
}

#[test]
fn zeros_in_the_last_unsynced_batch_lose_nothing() {
    let batch = Batch::new();
    for hole in batch.holes() {
        let mut server = copy(&batch.unsynced);
        zero(&server.path(FJALL_JOURNAL), hole);
        server.restart();
        assert_eq!(Device::returning(&server, &batch.token).take(batch.mail.len()), batch.mail);
    }
}

#[test]
fn zeros_in_a_synced_batch_are_refused_and_nothing_is_changed() {
    let batch = Batch::new();
    for hole in batch.holes() {
        let server = copy(&batch.synced);
        zero(&server.path(FJALL_JOURNAL), hole);
        let contents =
            || Vec::from_iter(files(&server.path("rouse-data")).iter().map(|file| fs::read(file).unwrap()));
        let (before, error) = (contents(), failure(&mut server.command()));
        assert!(error.contains("store/0.jnl is damaged") && error.contains("rouse store repair"), "{error}");
        assert!(contents() == before);
    }
}

#[test]
fn zeros_in_the_last_unsynced_frame_lose_only_what_was_never_accepted() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure(SETTINGS);
    let (disk, mut command) = (SlowDisk::new(server.folder.path()).unwrap(), server.command());
    command.envs(disk.env());
    server.launch(command);
    let (token, path) = Device::absent(&server, "user");
    let (text, mut http) = (noise(), server.http());
    let request = Http::encode("POST", &path, "", Sender::body(&text, json!({})));
    Sender::to(&server).send(&path, "accepted");
    disk.set(Delays { sync: Delays::HANG, ..Delays::default() });
    http.send(request);
    let find = || {
        let mut segments = files(&server.path("rouse-data/journal")).into_iter();
        segments.find_map(|file| Some((memchr::memmem::find(&fs::read(&file).ok()?, text.as_bytes())?, file)))
    };
    eventually("the frame is written", || find().is_some());
    let (start, segment) = find().unwrap();
    server.kill();

    let sector = start.next_multiple_of(SECTOR_BYTES);
    zero(&segment, sector..sector + SECTOR_BYTES);
    server.restart();
    Sender::to(&server).send(&path, "after");
    assert_eq!(Device::returning(&server, &token).take(2), ["accepted", "after"]);
}
