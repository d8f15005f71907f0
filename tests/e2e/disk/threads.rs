//! The store is shared out among the threads, and their number can change between starts.

use std::fs;

use crate::harness::{Device, Mode, Sender, Server, numbered};

fn restart(server: &mut Server, threads: usize, shards: usize) {
    server.kill();
    server.configure(&format!("store = 'embedded'\nthreads = {threads}"));
    let mut command = server.command();
    command.args(["--shards", &shards.to_string()]);
    server.launch(command);
}

fn shard_threads(server: &Server) -> usize {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.pid().as_raw_nonzero())).unwrap().flatten();
    tasks
        .filter(|task| {
            fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.starts_with("shards"))
        })
        .count()
}

#[test]
fn mail_and_subscriptions_outlast_any_change_of_threads_and_shards() {
    let mut server = Server::prepare(Mode::ANY);
    restart(&mut server, 8, 0);
    assert_eq!(shard_threads(&server), 8);
    let own = Vec::from_iter((0..12).map(|number| Device::absent(&server, &format!("own-{number}"))));
    let shared = Vec::from_iter((0..12).map(|_| Device::absent(&server, "shared")));
    let layouts = [(1, 1), (3, 7), (5, 2), (8, 8)];
    for (number, (threads, shards)) in layouts.into_iter().enumerate() {
        own.iter()
            .chain(&shared[..1])
            .for_each(|(_, path)| Sender::to(&server).send(path, &number.to_string()));
        restart(&mut server, threads, shards);
        assert_eq!(shard_threads(&server), threads.min(shards));
    }
    for (token, _) in own.iter().chain(&shared) {
        assert_eq!(Device::returning(&server, token).take(layouts.len()), numbered(0..layouts.len()));
    }
}
