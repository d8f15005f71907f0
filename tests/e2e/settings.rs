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
    let good = "token_key = 'hunter2'\ntls = { cert = 'cert.pem', key = 'key.pem' }";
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

#[test]
fn bash_completes_a_command_by_the_packages_script() {
    let stub = concat!(env!("CARGO_MANIFEST_DIR"), "/tuning/debian/completions/rouse");
    let script = r#"rouse() { "$0" "$@"; }; . "$1"; COMP_WORDS=(rouse wake) COMP_CWORD=1
                    _rouse rouse wake rouse; echo "${COMPREPLY[*]}""#;
    let mut bash = Command::new("bash");
    assert_eq!(printed(bash.args(["-c", script, env!("CARGO_BIN_EXE_rouse"), stub])), "wakeup-proxy\n");
}
