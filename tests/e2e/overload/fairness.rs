//! One client that asks for too much, and the others.

use std::fs;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use serde_json::json;

use super::space::folder_bytes;
use crate::gcm;
use crate::harness::{
    Browser, Channel, Device, Http, Mode, Redis, Response, Sender, Server, eventually, length, rouse,
};

/// Enough that the store's reads show, and few enough to be kept in each message's own record.
const BODY_BYTES: usize = 400;

/// A server whose store no other test uses. With `TEST_STORE` set, that is a Redis of its own.
struct Node {
    server: Server,
    redis: Option<Redis>,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Node {
    fn start(settings: &str) -> Self {
        let redis = std::env::var_os("TEST_STORE").map(|_| Redis::start(""));
        let settings = redis.as_ref().map_or(settings.into(), |redis| redis.settings(settings));
        Self { server: Server::start(Mode::ANY, &settings), redis }
    }

    /// What the server has fetched from its store, in bytes.
    fn fetched(&self) -> u64 {
        let number_after = |text: &str, label: &str| -> u64 {
            text.lines().find_map(|line| line.strip_prefix(label)?.trim().parse().ok()).expect(label)
        };
        if let Some(redis) = &self.redis {
            return number_after(&redis.ask("INFO stats"), "total_net_output_bytes:");
        }
        let threads =
            fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().map(|task| task.unwrap().path());
        let readers = threads
            .filter(|task| fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with("read")));
        readers.map(|task| number_after(&fs::read_to_string(task.join("io")).unwrap(), "rchar:")).sum()
    }

    fn fetched_for(&self, work: impl FnOnce()) -> u64 {
        let before = self.fetched();
        work();
        self.fetched() - before
    }

    /// Waits until about so many messages are in an embedded store's files, where reading them shows.
    fn await_tables(&self, messages: usize) {
        if self.redis.is_none() {
            let folder = self.path("rouse-data/store/keyspaces");
            eventually("the mail is in tables", || folder_bytes(&folder) >= (messages * BODY_BYTES) as u64);
        }
    }
}

/// Pipelines pushes whose bodies do not compress, and gives their statuses.
fn push_many(http: &mut Http, path: &str, ttl: u32, count: usize, bytes: usize) -> Vec<u16> {
    let (headers, mut statuses) = (format!("TTL: {ttl}\r\nContent-Encoding: aes128gcm\r\n"), Vec::new());
    while statuses.len() < count {
        let batch = (count - statuses.len()).min(50);
        for _ in 0..batch {
            let body = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(bytes));
            http.send(Http::encode("POST", path, &headers, body));
        }
        statuses.extend((0..batch).map(|_| http.response().status));
    }
    statuses
}

#[track_caller]
fn fill(server: &Server, path: &str, ttl: u32, count: usize) {
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                assert_eq!(
                    push_many(&mut server.http(), path, ttl, count / 4, BODY_BYTES),
                    vec![201; count / 4]
                );
            });
        }
    });
}

/// Web Push gives the cause in its body.
fn is_refused(response: &Response, cause: &str) -> bool {
    response.status == 503 && (response.names(cause) || response.text().contains(cause))
}

/// Sets a flag even if the test fails, so that the threads which wait for it end.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_flood_of_broadcasts_gets_only_its_own_url_refused() {
    flood_with_broadcasts(1);
}

#[test]
fn floods_at_many_urls_get_only_those_refused() {
    flood_with_broadcasts(8);
}

fn flood_with_broadcasts(urls: usize) {
    let (members, store_mib) = (length(240, 20_000 / urls), length(24, 1024));
    let node =
        Node::start(&format!("limits.store_size = '{store_mib}MiB'\nlimits.subscription_messages = 2"));
    let server = &node.server;
    let join_all = || {
        let mut device = Device::new(server);
        Vec::from_iter((0..urls).map(|url| device.subscribe(&format!("crowd {url}"))))
    };
    let paths = join_all();
    std::thread::scope(|scope| {
        (0..8).for_each(|_| _ = scope.spawn(|| (0..members / 8).for_each(|_| _ = join_all())));
    });
    let mut bystander = Browser::new(server);
    let direct = bystander.register(1, None);
    let mut pair = [(); 2].map(|()| Device::new(server));
    let [shared, _] = pair.each_mut().map(|device| device.subscribe("pair"));

    let (is_over, refused) = (AtomicBool::new(false), AtomicUsize::new(0));
    let flood = |path: &str| {
        let (mut http, request) =
            (server.http(), Http::encode("POST", path, "", Sender::body("x", json!({}))));
        while !is_over.load(Relaxed) {
            let response = http.send(&request).response();
            if response.status != 200 {
                refused.fetch_add(1, Relaxed);
                assert!(response.status == 429 && response.names("earlier broadcasts"), "{response:?}");
            }
        }
    };
    std::thread::scope(|scope| {
        let _end = SetOnDrop(&is_over);
        paths.iter().cycle().take(32).for_each(|path| _ = scope.spawn(|| flood(path)));
        eventually("the flood is refused", || refused.load(Relaxed) >= 32);
        for number in 0..50 {
            // Its mailbox is small, and a round trip shows that the last ack has made room.
            bystander.expect_push(server, &direct, &number.to_string());
            bystander.expect_nothing();
        }
        Sender::to(server).send(&shared, "for both");
        pair.iter_mut().for_each(|device| assert_eq!(device.take(1), ["for both"]));
    });
}

#[test]
fn a_client_that_fills_the_store_leaves_room_for_devices_that_keep_up() {
    let node = Node::start(&format!(
        "embedded.memory = '1MiB'\nlimits.store_size = '{}MiB'\nlimits.webpush_payload = '16KiB'\n\
         limits.subscription_messages = 999999\nlimits.device_messages = 999999",
        length(48, 1024)
    ));
    let [mut hoarder, mut bystander, mut absentee] = [(); 3].map(|()| Browser::new(&node));
    let [hoard, direct, waiting] =
        [&mut hoarder, &mut bystander, &mut absentee].map(|one| one.register(1, None));
    let (hoarder, absentee) = (hoarder.leave(), absentee.leave());
    let [(_, shared), _] = [(); 2].map(|()| Device::absent(&node, "pair"));

    let mut http = node.http();
    let mut hoard_more = || push_many(&mut http, &hoard, 86_400, 4, 16_000);
    // The store's size is an estimate that settles, so a first refusal need not be the last word.
    let mut fill_up = || while hoard_more() != [503; 4] {};
    fill_up();
    for number in 0..30 {
        bystander.expect_push(&node, &direct, &number.to_string());
        fill_up();
    }
    node.http().push_all(&waiting, "", &["one", "two"]);
    assert_eq!(Browser::returning(&node, &absentee).take(2), ["one", "two"]);

    let mut channels = 2..;
    eventually("all that would add more is refused, and told why", || {
        fill_up();
        let responses = [node.http().push(&hoard, "", "x"), Sender::to(&node).post(&shared, "x", json!({}))];
        let channel = Browser::channel(channels.next().unwrap());
        responses.iter().all(|response| is_refused(response, "nearly full"))
            && bystander.call("register", json!({"channelID": channel}))["status"] == 503
    });
    eventually("the log says so", || {
        fill_up();
        node.log().contains("the store is nearly full")
    });
    assert!(!node.log().contains("refusing new mail"));
    Browser::returning(&node, &hoarder).take(1);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_redis_near_its_maxmemory_says_so_and_keeps_room_for_devices_that_keep_up() {
    let redis = Redis::start("");
    let [node] = redis.nodes("");
    let (mut bystander, mut hoarder) = (Browser::new(&node), Browser::new(&node));
    let (direct, hoard) = (bystander.register(1, None), hoarder.register(1, None));
    hoarder.leave();
    fill(&node, &hoard, 86_400, 20);
    redis.ask("SETRANGE ballast 30000000 x");
    // A master may use nine tenths of its maxmemory.
    let use_share = |share: f64| {
        let info = redis.ask("INFO memory");
        let used: f64 =
            info.lines().find_map(|line| line.strip_prefix("used_memory:")?.parse().ok()).unwrap();
        assert_eq!(redis.ask(&format!("CONFIG SET maxmemory {}", (used / share / 0.9) as u64)), "OK");
    };

    use_share(0.95);
    node.await_log("the store is nearly full");
    assert!(is_refused(&node.http().push(&hoard, "", "more"), "nearly full"));
    bystander.expect_push(&node, &direct, "still");
    use_share(1.05);
    node.await_log("refusing new mail and subscriptions");
    assert!(is_refused(&node.http().push(&direct, "", "late"), "maxmemory"));
    use_share(0.5);
    node.await_log("the store is no longer nearly full");
    node.await_log("accepting new mail and subscriptions again");
    node.http().push_all(&hoard, "", &["more"]);
}

#[test]
fn messages_that_are_never_acknowledged_do_not_make_a_sign_in_dearer() {
    const GAP: usize = 1000;
    let node = Node::start("embedded.cache = '1KiB'\nlimits.subscription_messages = 2000");
    let [(mut plain, plain_path), (mut busy, busy_path)] = [(); 2].map(|()| {
        let mut browser = Browser::new(&node);
        let path = browser.register(1, None);
        (browser, path)
    });
    let stuck = ["first", "second", "third"];
    node.http().push_all(&plain_path, "", &stuck);
    stuck.iter().for_each(|_| _ = plain.frame());
    for (index, body) in stuck.into_iter().enumerate() {
        node.http().push_all(&busy_path, "", &[body]);
        busy.frame();
        for round in 0..length(1, 34) {
            fill(&node, &busy_path, 86_400, GAP);
            if (index, round) == (0, 0) {
                node.await_tables(GAP);
            }
            busy.take(GAP);
            busy.expect_nothing();
        }
    }
    let uaids = [plain.leave(), busy.leave()];

    let sign_in = |node: &Node, uaid: &str| {
        let mut browser = Browser::returning(node, uaid);
        assert_eq!(stuck.map(|_| Browser::text_of(&browser.frame())), stuck);
    };
    // The first sign-in after a burst may pass that burst's tombstones, and a sweep of Redis may add to any.
    let [plain, busy] =
        uaids.map(|uaid| (0..4).map(|_| node.fetched_for(|| sign_in(&node, &uaid))).min().unwrap());
    assert!(plain > 0 && busy <= 3 * plain + (100 * BODY_BYTES) as u64, "{busy} bytes, against {plain}");
}

#[test]
fn unregistering_a_channel_does_not_read_the_mail_of_others() {
    let (devices, depth) = (length(1, 30), length(2000, 4000));
    let node = Node::start("embedded.cache = '1KiB'\nlimits.subscription_messages = 4000");
    let uaids = Vec::from_iter((0..devices).map(|_| {
        let mut browser = Browser::new(&node);
        let [other, deep] = [1, 2].map(|channel| browser.register(channel, None));
        // Held back, so that only unregistering reads any of it.
        assert_eq!(browser.call("urgency", json!({"min": "high"}))["status"], 200);
        node.http().push_all(&other, "", &["dropped"]);
        fill(&node, &deep, 86_400, depth);
        browser.leave()
    }));
    node.await_tables(devices * depth);

    let mut bystander = Browser::new(&node);
    let direct = bystander.register(1, None);
    for uaid in uaids {
        let mut browser = Browser::returning(&node, &uaid);
        let fetched = node.fetched_for(|| {
            assert_eq!(browser.call("unregister", json!({"channelID": Browser::channel(1)}))["status"], 200);
        });
        assert!((1..(depth * BODY_BYTES / 3) as u64).contains(&fetched), "{fetched} bytes");
        bystander.expect_push(&node, &direct, "unaffected");
    }
}

#[test]
fn mail_that_is_removed_in_steps_is_never_delivered_meanwhile() {
    let mut node = Node::start("");
    let mut browser = Browser::new(&node);
    let [dropped, kept] = [1, 2].map(|channel| browser.register(channel, None));
    assert_eq!(browser.call("urgency", json!({"min": "high"}))["status"], 200);
    node.http().push_all(&kept, "", &["before"]);
    fill(&node, &dropped, 86_400, 1000);
    assert_eq!(node.http().push(&dropped, "", "over").status, 429);
    assert_eq!(browser.call("unregister", json!({"channelID": Browser::channel(1)}))["status"], 200);
    let again = browser.register(1, None);
    node.http().push_all(&again, "", &["again"]);
    assert_eq!(node.http().push(&dropped, "", "late").status, 410);

    node.server.restart();
    let mut browser = Browser::returning(&node, &browser.token);
    assert_eq!(browser.call("urgency", json!({"min": "very-low"}))["status"], 200);
    assert_eq!(browser.take(2), ["before", "again"]);
    browser.expect_nothing();
}

#[test]
fn a_mailbox_of_expired_mail_is_emptied_in_steps() {
    let node = Node::start("");
    let mut browser = Browser::new(&node);
    let [brief, lasting] = [1, 2].map(|channel| browser.register(channel, None));
    let uaid = browser.leave();
    fill(&node, &brief, 1, 1000);
    node.http().push_all(&lasting, "", &["lasting"]);
    eventually("it has all been removed", || node.messages("expired") == 1000);
    let mut browser = Browser::returning(&node, &uaid);
    assert_eq!(browser.take(1), ["lasting"]);
    browser.expect_nothing();
}

#[test]
fn a_copy_of_the_store_keeps_each_apps_collapse_key_for_topic_mail() {
    let secret = format!("secrets = ['{}']\n", "5".repeat(64));
    let settings = |store: &str| format!("{secret}{store}\n{}", gcm::settings(""));
    let mut server = Server::start(Mode::ANY, &settings("store = 'embedded'"));
    let mut device = Channel::new(&server);
    for app in ["a", "b"] {
        let id = gcm::register(&mut device, "123", app);
        let follow = json!({"messageType": "subscribe", "registration_id": id, "topic": "news"});
        assert_eq!(device.ask("GCM", follow)["status"], 200);
    }
    let announce = |server: &Server, key: &str, text: &str| {
        let body = json!({"to": "/topics/news", "collapse_key": key, "data": {"n": text}});
        assert!(gcm::post_as(server, "123", body).json()["message_id"].is_number());
    };
    announce(&server, "score", "old");
    announce(&server, "weather", "kept");
    let credentials = device.credentials();
    server.kill();

    // With `TEST_STORE` set it goes by way of Redis.
    let redis = std::env::var_os("TEST_STORE").map(|_| Redis::start(""));
    let between = redis.as_ref().map_or("between".into(), Redis::url);
    for (from, to) in [("rouse-data", &between[..]), (&between, "copy")] {
        let output = rouse(server.folder.path()).args(["store", "copy", from, to]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("4 messages"), "{output:?}");
    }
    server.configure(&settings("store = 'embedded'\ndata_dir = 'copy'"));
    server.restart();
    announce(&server, "score", "new");
    eventually("each app's older copy is replaced", || server.messages("replaced") == 2);
    let mut device = Channel::returning(&server, &credentials);
    let mail = [(); 4].map(|()| {
        let mail = device.incoming("GCM");
        [&mail["category"], &mail["collapse_key"], &mail["data"]["n"]]
            .map(|text| text.as_str().unwrap())
            .join(" ")
    });
    assert_eq!(mail, ["a weather kept", "b weather kept", "a score new", "b score new"]);
    device.expect_nothing();
}
