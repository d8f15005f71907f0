//! `rouse fleet`, and `rouse device` with an enrolment URL.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command};

use crate::commands::failure;
use crate::harness::{Device, Mode, Server, eventually, length, rouse};

const KEY: &str = "0123456789abcdef-staff";

const CLOSED: &str = "access.anonymous = false
[[fleets]]
name = 'tills'
max_devices = 400000
max_stored = '4GiB'
[[fleets]]
name = 'staff'
keys = ['0123456789abcdef-staff']";

fn fleet(server: &Server, arguments: &[&str]) -> Command {
    let admin = format!("http://{}", server.logged_address("admin on http://").unwrap());
    let mut command = rouse(server.folder.path());
    command.args(["fleet", "--admin", &admin]).args(arguments);
    command
}

#[track_caller]
fn printed(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(mut command: Command, cause: &str) {
    let error = failure(&mut command);
    assert!(error.contains(cause) && !error.contains(KEY), "{error}");
}

fn column(table: &str, index: usize) -> Vec<String> {
    csv::Reader::from_reader(table.as_bytes()).records().map(|row| row.unwrap()[index].into()).collect()
}

/// The codes for the names in `file`, which comes on standard input.
fn issue(server: &Server, to: &str, file: &str) -> Vec<String> {
    fs::write(server.path("names"), file).unwrap();
    let mut command = fleet(server, &["enrol", to]);
    command.stdin(File::open(server.path("names")).unwrap());
    column(&printed(command), 1)
}

fn enrol(server: &Server, code: &str) -> Device {
    let response = server.http().request("GET", &format!("/e/{code}/token"), "", "");
    assert_eq!(response.status, 200, "{}", response.text());
    Device::returning(server, &response.text())
}

/// One column of `rouse fleet devices --csv`.
fn listed(server: &Server, flags: &[&str], index: usize) -> Vec<String> {
    column(&printed(fleet(server, &[&["devices", "--csv"], flags].concat())), index)
}

#[test]
fn a_spreadsheets_names_get_codes_in_a_private_file_that_can_be_read_back() {
    let server = Server::start(Mode::ANY, CLOSED);
    let sheet = "\u{feff}sep=;\r\nShop;Serial\r\nA;007\r\n\r\nB;=1+1\r\nC;\"Café; \"\"east\"\"\"\r\n";
    fs::write(server.path("sheet.csv"), Vec::from_iter(sheet.encode_utf16().flat_map(u16::to_le_bytes)))
        .unwrap();
    let arguments = ["enrol", "tills", "sheet.csv", "--output", "codes.csv"];
    assert_eq!(printed(fleet(&server, &arguments)), "");
    assert_fails(fleet(&server, &arguments), "give --output a new file");

    assert_eq!(fs::metadata(server.path("codes.csv")).unwrap().permissions().mode() & 0o777, 0o600);
    let codes = fs::read_to_string(server.path("codes.csv")).unwrap();
    assert_eq!(column(&codes, 0), ["007", "'=1+1", "Café; \"east\""]);
    assert_eq!(
        printed(fleet(&server, &["enrol", "tills", "codes.csv", "--dry-run"])),
        "007\n=1+1\nCafé; \"east\"\n"
    );

    let _devices = Vec::from_iter(column(&codes, 1).iter().map(|code| enrol(&server, code)));
    assert_eq!(listed(&server, &["--name", "=1+"], 0), ["'=1+1"]);
    assert_eq!(BTreeSet::from_iter(listed(&server, &[], 0)), BTreeSet::from_iter(column(&codes, 0)));
}

#[test]
fn no_code_is_issued_if_a_name_is_bad_or_the_codes_cannot_be_written() {
    let server = Server::start(Mode::ANY, CLOSED);
    let earlier = issue(&server, "tills", "T-0").remove(0);
    let names = String::from_iter((0..5000).map(|number| format!("T-{number}\n")));
    fs::write(server.path("bad.txt"), names + "T-7\n").unwrap();
    assert_fails(
        fleet(&server, &["enrol", "tills", "bad.txt"]),
        "bad.txt: line 5001: \"T-7\" is on line 8 too",
    );
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = fleet(&server, &["enrol", "tills", "names"]).stdout(full).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write the codes"), "{output:?}");
    // A newer code would have voided it.
    enrol(&server, &earlier);
}

#[test]
fn a_long_list_goes_in_batches_that_the_server_takes() {
    let server = Server::start(Mode::ANY, &format!("limits.http_body = '16KiB'\n{CLOSED}"));
    let names = Vec::from_iter((0..length(3000, 300_000)).map(|number| format!("{number:08}")));
    fs::write(server.path("names"), names.join("\n")).unwrap();
    let codes = printed(fleet(&server, &["enrol", "tills", "names"]));
    assert!(column(&codes, 0) == names);
    let _last = enrol(&server, column(&codes, 1).last().unwrap());
    assert_eq!(listed(&server, &[], 0), names[names.len() - 1..]);
}

#[test]
fn devices_are_listed_past_the_first_page() {
    let server = Server::start(Mode::ANY, CLOSED);
    let names = Vec::from_iter((0..1100).map(|number| format!("T-{number:04}")));
    let codes = issue(&server, "tills", &names.join("\n"));
    std::thread::scope(|scope| {
        for share in codes.chunks(100) {
            scope.spawn(|| share.iter().for_each(|code| _ = enrol(&server, code)));
        }
    });
    assert_eq!(listed(&server, &["--name", "T-"], 0), names);
    assert_eq!(printed(fleet(&server, &["devices"])).lines().count(), 1 + names.len());
}

#[test]
fn list_and_devices_show_fleets_presence_and_names_as_text() {
    let server = Server::start(Mode::ANY, CLOSED);
    let codes = issue(&server, "tills", "T-1\u{202e}&x\nT-2");
    let _connected = [enrol(&server, &codes[0]), enrol(&server, KEY)];
    enrol(&server, &codes[1]).leave();
    eventually("the counts have caught up", || {
        let table = printed(fleet(&server, &["list"]));
        let row = table.lines().find(|row| row.starts_with("tills")).unwrap();
        row.split_whitespace().eq(["tills", "2", "1", "0", "1", "0", "0B", "400000", "4.0GiB", "-"])
    });
    assert_eq!(listed(&server, &["--presence", "away"], 0), ["T-2"]);
    assert_eq!(listed(&server, &["--fleet", "staff"], 0), [""]);
    let table = printed(fleet(&server, &["devices", "--name", "T-1\u{202e}&"]));
    let row = Vec::from_iter(table.lines().nth(1).unwrap().split_whitespace());
    assert_eq!([row[1], row[3], row[4], row[5]], ["connected", "0", "tills", r"T-1\u{202e}&x"]);
    assert!(humantime::parse_rfc3339(row[2]).unwrap().elapsed().unwrap().as_secs() < 3600, "{table}");
}

#[test]
fn a_ban_takes_the_very_name_or_id() {
    let server = Server::start(Mode::ANY, CLOSED);
    let serial = "3f2c9a1e-7b44-4c0d-9e58-1d6a0b7c4f00";
    let codes =
        [issue(&server, "tills", &format!("T-1\nT-10\n{serial}")), issue(&server, "staff", "T-1")].concat();
    let mut devices = Vec::from_iter(codes.iter().map(|code| enrol(&server, code)));
    let banned = |index| listed(&server, &["--presence", "banned"], index);

    assert_fails(fleet(&server, &["ban", "T-1"]), "choose one with --fleet");
    assert_fails(fleet(&server, &["ban", "T-"]), "no device has that id or name");
    assert_fails(fleet(&server, &["ban", "T-10", "--fleet", "staff"]), "no device in fleet staff");
    assert_fails(fleet(&server, &["ban", &devices[1].subscribe("app")]), "no device has that id or name");
    assert!(banned(0).is_empty());

    assert!(printed(fleet(&server, &["ban", "T-1", "--fleet", "tills"])).ends_with("(T-1) of fleet tills\n"));
    assert_eq!(devices[0].expect_close(), 4403);
    let id = banned(2).remove(0);
    assert_fails(fleet(&server, &["unban", &id, "--fleet", "staff"]), "no device in fleet staff");
    assert_eq!(printed(fleet(&server, &["unban", &id])), format!("unbanned {id}\n"));
    Device::returning(&server, &devices[0].token);

    printed(fleet(&server, &["ban", serial]));
    assert_eq!(banned(0), [serial]);
    printed(fleet(&server, &["unban", serial]));
    assert!(banned(0).is_empty());
}

#[test]
fn the_admin_port_its_token_and_its_tls_come_from_the_settings() {
    let mut server = Server::prepare(Mode { io: "auto", tls: true });
    // The certificate has the public name, and no address.
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    fs::write(server.path("cert.pem"), identity.cert.pem()).unwrap();
    fs::write(server.path("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    server.configure(&format!(
        "public_url = 'https://localhost'\nadmin = {{ token = 'hunter2', tls = true }}\n\
         tls = {{ cert = 'cert.pem', key = 'key.pem' }}\n{CLOSED}"
    ));
    let process = server.command().stderr(File::create(server.path("log")).unwrap()).spawn().unwrap();
    server.adopt(process);
    let admin = server.await_address("admin on https://");
    server.await_log("listening on");
    let list = |flags: &[&str]| {
        let mut command = rouse(server.folder.path());
        command.args(["fleet", "list", "--config", "rouse.toml"]).args(flags);
        command.env("ROUSE_ADMIN__LISTEN", format!("0.0.0.0:{}", admin.port()));
        command
    };
    assert!(printed(list(&["--ca", "cert.pem"])).contains("tills"));
    assert_fails(list(&[]), "--ca");
    assert_fails(
        list(&["--ca", "cert.pem", "--admin", &format!("https://{admin}")]),
        "a name that the certificate has",
    );
    assert_fails(list(&["--admin", &format!("http://{admin}")]), "use https://");
    let mut mistaken = list(&["--ca", "cert.pem"]);
    mistaken.env("ROUSE_ADMIN__TOKEN", "hunter3");
    assert_fails(mistaken, "another admin.token");
}

#[test]
fn an_error_is_one_line_with_its_cure() {
    let mut server = Server::start(Mode::ANY, CLOSED);
    for arguments in
        [&["enrol", "till"][..], &["devices", "--fleet", "till"], &["ban", "T-1", "--fleet", "till"]]
    {
        assert_fails(fleet(&server, arguments), "no fleet `till`; name one of");
    }
    assert_fails(fleet(&server, &["enrol", "tills", "absent.csv"]), "cannot read absent.csv");
    assert_fails(fleet(&server, &["enrol", "tills", "-"]), "standard input: no names");
    let at_public_port = |server: &Server| {
        let mut command = rouse(server.folder.path());
        command.args(["fleet", "list", "--admin", &server.url()]);
        command
    };
    assert_fails(at_public_port(&server), "does not answer as the admin port");
    server.kill_and_await_refusal();
    assert_fails(at_public_port(&server), "if `rouse serve` is running");
}

fn device(server: &Server, path: &str) -> Command {
    let mut command = rouse(server.folder.path());
    command.args(["device", &format!("{}{path}", server.url()), "--state", "state.json"]);
    command
}

/// `rouse device`, once it has its push URL.
struct Running<'a>(Child, &'a Server);

impl<'a> Running<'a> {
    fn device(server: &'a Server, path: &str) -> Self {
        let output = File::create(server.path("printed")).unwrap();
        let process =
            device(server, path).stderr(output.try_clone().unwrap()).stdout(output).spawn().unwrap();
        let running = Self(process, server);
        eventually("the device has a URL", || running.printed().contains("Hello"));
        running
    }

    fn printed(&self) -> String {
        fs::read_to_string(self.1.path("printed")).unwrap()
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn the_device_enrols_and_returns_with_its_key_neither_shown_nor_saved() {
    let mut server = Server::start(Mode::ANY, CLOSED);
    let first = Running::device(&server, &format!("/e/{KEY}/")).printed();
    assert_eq!(Running::device(&server, "").printed(), first);
    assert!(!(first + &fs::read_to_string(server.path("state.json")).unwrap()).contains(KEY));
    assert_eq!(listed(&server, &[], 1), ["staff"]);

    server.kill_and_await_refusal();
    assert_fails(device(&server, &format!("/e/{KEY}")), "cannot reach");
    let output =
        rouse(server.folder.path()).args(["device", &format!("localhost/e/{KEY}")]).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(!String::from_utf8_lossy(&output.stderr).contains(KEY), "{output:?}");
}

#[test]
fn a_refused_device_stops_with_the_reason_and_keeps_its_identity() {
    let server = Server::start(Mode::ANY, CLOSED);
    let refusals = |reason| server.metric(&format!("access_refusals_total{{reason=\"{reason}\"}}"));
    assert_fails(device(&server, ""), "only devices of a fleet");
    assert_fails(device(&server, &format!("/e/{KEY}x")), "key or code is not valid");
    assert_eq!([refusals("anonymous"), refusals("wrong_key")], [1, 1]);

    let mut running = Running::device(&server, &format!("/e/{}", issue(&server, "tills", "T-1")[0]));
    let identity = fs::read(server.path("state.json")).unwrap();
    printed(fleet(&server, &["ban", "T-1"]));
    eventually("the device stops", || running.0.try_wait().unwrap().is_some());
    assert!(running.printed().contains("banned") && !running.printed().contains("reconnecting"));
    assert_fails(device(&server, &format!("/e/{KEY}")), "banned");
    assert_eq!(fs::read(server.path("state.json")).unwrap(), identity);
    assert_eq!(listed(&server, &[], 0), ["T-1"]);
}

#[test]
fn the_device_stops_at_a_proxys_403_to_its_upgrade() {
    let (folder, proxy) = (tempfile::TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    fs::write(folder.path().join("state.json"), r#"{"version":1,"uatoken":"a","watoken":"b"}"#).unwrap();
    let mut command = rouse(folder.path());
    command.args([
        "device",
        &format!("ws://{}/e/{KEY}", proxy.local_addr().unwrap()),
        "--state",
        "state.json",
    ]);
    // The listener outlives its one answer, so that a second try would hang rather than pass.
    let listener = proxy.try_clone().unwrap();
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        BufReader::new(&socket).lines().find(|line| line.as_ref().unwrap().is_empty());
        let answer =
            format!("HTTP/1.1 403 Forbidden\r\nContent-Type: text/plain\r\n\r\nno access to /e/{KEY}\n");
        socket.write_all(answer.as_bytes()).unwrap();
    });
    assert_fails(command, "the server refuses this device: no access to /e/…");
}
