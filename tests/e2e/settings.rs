//! `rouse config` and `rouse completions`, and mistakes in each source of settings.

use std::fs;
use std::process::Command;

use crate::commands::failure;
use crate::harness::{Mode, Server, rouse};

#[track_caller]
fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_server_starts_from_the_reference_as_windows_saves_it() {
    let mut server = Server::prepare(Mode::ANY);
    let reference = printed(rouse(server.folder.path()).arg("config").env("ROUSE_TOKEN_KEY", "hunter2"));
    assert!(reference.contains("\nttl = \"30d\"\n") && !reference.contains("hunter2"), "{reference}");
    let saved =
        format!("\u{feff}{}", reference.replace("shards = 0", "shards = \"1\"").replace('\n', "\r\n"));
    fs::write(server.path("rouse.toml"), saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    let mut command = server.command();
    command.args(["--listen", "127.0.0.1:0"]).env_remove("ROUSE_SHARDS");
    server.launch(command);
    server.await_log(" 1 shards on");
}

#[test]
fn a_check_reads_the_file_and_its_certificate_and_starts_nothing() {
    let server = Server::prepare(Mode::ANY);
    let check = |settings: &str| {
        server.configure(settings);
        let mut command = rouse(server.folder.path());
        command.args(["config", "--check", "--config", "rouse.toml"]);
        command
    };
    let good = "token_key = 'hunter2'\ntls = { listen = '127.0.0.1:0', cert = 'cert.pem', key = 'key.pem' }";
    assert_eq!(printed(&mut check(good)), "rouse.toml is valid\n");
    assert!(failure(check(good).arg("absent.toml")).contains("absent.toml"));
    assert!(failure(&mut check(&good.replace("cert.pem", "key.pem"))).contains("no certificate"));
    let network = "[[wakeup.networks]]\nnetid = 'a'\nranges = ['::1']\nproxy = 'https://localhost'\n";
    for (table, keys) in [("[monitor]\n", "ca"), (network, "ca"), (network, "key = 'key.pem'\ncert")] {
        assert!(failure(&mut check(&format!("{table}{keys} = 'absent.pem'"))).contains("absent.pem"));
    }
    let error = failure(&mut check("[admin]\ntokn = 'hunter2'"));
    assert_eq!(
        error,
        "rouse: rouse.toml: line 3: unknown setting `admin.tokn`; did you mean `admin.token`?\n"
    );
    assert!(failure(check("").env("ROUSE_ADMIN_TOKEN", "hunter2")).ends_with("ROUSE_ADMIN__TOKEN?\n"));
    assert!(failure(server.command().args(["--set", "limits.spread=1s"])).ends_with("`drain.spread`?\n"));
    assert!(!server.path("rouse-data").exists());
}

/// Leaves the settings in `rouse.toml`.
fn check(server: &Server, settings: &str) -> Command {
    fs::write(server.path("rouse.toml"), settings).unwrap();
    let mut command = rouse(server.folder.path());
    command.args(["config", "--check", "rouse.toml"]);
    command
}

#[test]
fn a_check_refuses_what_a_start_would_with_the_same_line() {
    let server = Server::prepare(Mode::ANY);
    let files = "tls.cert = 'cert.pem'\ntls.key = 'key.pem'\n";
    let multicast =
        "udp_push = { listen = '0.0.0.0:9982', multicast = { enabled = true, ranges = '127.0.0.1' } }";
    for (command, settings, cure) in [
        ("serve", "store = 'redis://127.0.0.1:1'", "set secrets"),
        ("serve", "listen = '127.0.0.1:8081'", "and admin.listen (127.0.0.1:8081) are the same port"),
        ("serve", "listen = '[::]:8081'", "the same port"),
        ("serve", "listen = '0.0.0.0:9'\nmonitor.listen = '127.0.0.2:9'", "the same port"),
        ("serve", &format!("{files}tls.listen = '127.0.0.1:8080'"), "the same port"),
        ("serve", multicast, "the same port"),
        ("serve", "data_dir = 'cert.pem'", "cert.pem is not a directory"),
        ("serve", "data_dir = 'cert.pem/inside'", "cert.pem is not a directory"),
        ("serve", "data_dir = ''", "data_dir is empty"),
        ("serve", "monitor.ca = 'key.pem'", "no certificate"),
        ("relay", "relay.listen = []", "nowhere to listen"),
        ("relay", "relay.listen = '0.0.0.0:7001'", "set channel.token"),
        ("relay", "relay.tls_listen = '127.0.0.1:7443'", "needs a certificate"),
        ("relay", &format!("{files}relay.tls_listen = '127.0.0.1:7001'"), "the same port"),
        ("wakeup-proxy", "wakeup_proxy.token = 'hunter2'", "set wakeup_proxy.ranges"),
        (
            "wakeup-proxy",
            "wakeup_proxy = { listen = '0.0.0.0:9000', ranges = '::1' }",
            "set wakeup_proxy.token",
        ),
        ("wakeup-proxy", "admin.listen = '127.0.0.1:9000'\nwakeup_proxy.ranges = '::1'", "the same port"),
    ] {
        let found = failure(&mut check(&server, settings));
        assert!(found.contains(cure) && !found.contains("hunter2"), "{settings}: {found}");
        assert_eq!(
            failure(check(&server, settings).args(["--for", command])),
            failure(rouse(server.folder.path()).args([command, "--config", "rouse.toml"]))
        );
    }
    assert!(!server.path("rouse-data").exists());
}

#[test]
fn a_check_passes_what_would_start() {
    let server = Server::prepare(Mode::ANY);
    printed(&mut check(&server, &printed(rouse(server.folder.path()).arg("config"))));
    printed(&mut check(&server, "listen = '[::1]:8081'\nmonitor.listen = '127.0.0.2:8081'"));
    printed(check(&server, "store = 'redis://127.0.0.1:1'").args(["--for", "relay"]));
    printed(check(&server, "wakeup_proxy.token = 'a'").args(["--set", "wakeup_proxy.ranges=::1"]));
    let doubtful = check(&server, "data_dir = '~/rouse'").output().unwrap();
    assert!(doubtful.status.success() && String::from_utf8_lossy(&doubtful.stderr).contains("not expanded"));
    assert!(failure(check(&server, "").args(["--for", "wakeup-proxy"])).contains("wakeup_proxy.ranges"));
}

#[test]
fn the_variables_that_kubernetes_sets_are_not_settings() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure("");
    let mut command = server.command();
    for service in ["ROUSE", "ROUSE_ADMIN", "ROUSE_REDIS", "ROUSE_UDP_PUSH", "ROUSE_PORT", "ROUSE_CONFIG"] {
        for (name, value) in [
            ("SERVICE_HOST", "10.0.0.1"),
            ("SERVICE_PORT", "8080"),
            ("SERVICE_PORT_HTTP_ALT", "8080"),
            ("PORT", "tcp://10.0.0.1:8080"),
            ("PORT_8080_TCP", "tcp://10.0.0.1:8080"),
            ("PORT_8080_TCP_PROTO", "tcp"),
            ("PORT_8080_TCP_PORT", "8080"),
            ("PORT_8080_TCP_ADDR", "10.0.0.1"),
            ("PORT_44335_UDP_ADDR", "fd00::1"),
        ] {
            command.env(format!("{service}_{name}"), value);
        }
    }
    server.launch(command);
    for (name, value, meant) in [
        ("ROUSE_PORT", "8080", "ROUSE_LISTEN?"),
        ("ROUSE_ADMIN__PORT", "tcp://10.0.0.1:1", "ROUSE_ADMIN__LISTEN?"),
        ("ROUSE_LISEN", "tcp://127.0.0.1:1", "ROUSE_LISTEN?"),
        ("ROUSE_CHANNEL_SERVICES", "CHAT", "ROUSE_CHANNEL__SERVICES?"),
    ] {
        let error = failure(check(&server, "").env(name, value));
        assert!(error.contains(meant), "{error}");
    }
}

#[test]
fn localhost_is_an_address() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure("monitor.listen = 'LocalHost:0'\nrelay.listen = ['localhost:1', 'localhost:2']");
    let mut command = server.command();
    command.args(["--listen", "localhost:0"]);
    server.launch(command);
    server.await_log("monitors on tcp://127.0.0.1:");
}

#[test]
fn a_slip_is_answered_with_what_to_type() {
    let server = Server::prepare(Mode::ANY);
    fs::write(server.path("codes.toml"), "[[wakeup.networks]]\nmcc = 214\nmnc = 07\n").unwrap();
    for (typed, status, cure) in [
        ("start", 2, "type `rouse serve`"),
        ("stop", 2, "SIGTERM"),
        ("reload", 2, "SIGHUP"),
        ("check", 2, "`rouse config --check FILE`"),
        ("rouse.toml", 2, "`rouse serve --config rouse.toml`"),
        ("serve rouse.toml", 2, "`rouse serve --config rouse.toml`"),
        ("relay rouse.toml", 2, "`rouse relay --config rouse.toml`"),
        ("serve --port 9080", 2, "--listen 127.0.0.1:9080"),
        ("serve limits.ttl=1d", 2, "--set"),
        ("serve --listen 9080", 2, "\"127.0.0.1:9080\" for this host alone, or \"0.0.0.0:9080\""),
        ("serve --admin-listen :9081", 2, "\"127.0.0.1:9081\""),
        ("serve --tls-listen 0.0.0.0", 2, "no port"),
        ("relay --listen http://localhost:9080/", 2, "write \"127.0.0.1:9080\""),
        ("wakeup-proxy --listen push.example:9080", 2, "not looked up"),
        ("serve --listen 127.0.0.1:90800", 2, "65535"),
        ("serve --set listen=9080", 1, "\"127.0.0.1:9080\""),
        ("serve --config codes.toml", 1, "line 3: a number cannot start with 0; put the value in quotes"),
    ] {
        let output = rouse(server.folder.path()).args(typed.split(' ')).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(status) && said.lines().next().unwrap().contains(cure),
            "{typed}: {said}"
        );
    }
}

#[test]
fn bash_completes_a_command_by_the_packages_script() {
    let stub = concat!(env!("CARGO_MANIFEST_DIR"), "/tuning/debian/completions/rouse");
    let script = r#"rouse() { "$0" "$@"; }; . "$1"; COMP_WORDS=(rouse wake) COMP_CWORD=1
                    _rouse rouse wake rouse; echo "${COMPREPLY[*]}""#;
    let mut bash = Command::new("bash");
    assert_eq!(printed(bash.args(["-c", script, env!("CARGO_BIN_EXE_rouse"), stub])), "wakeup-proxy\n");
}
