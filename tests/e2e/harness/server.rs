use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, LazyLock};

use rustix::process::{Pid, Signal, kill_process};
use rustls::client::WantsClientCert;
use rustls::{
    ClientConfig, ClientConnection, ConfigBuilder, RootCertStore, StreamOwned, SupportedProtocolVersion,
};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::port::Reservation;
use super::process::Process;
use super::{Http, PATIENCE, Response, eventually};

static CERTIFICATE: LazyLock<rcgen::CertifiedKey<rcgen::KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap());

#[derive(Clone, Copy)]
pub struct Mode {
    pub io: &'static str,
    pub tls: bool,
}

impl Mode {
    /// For tests of what does not depend on how sockets are served.
    pub const ANY: Self = Self { io: "auto", tls: false };
}

pub trait Stream: Read + Write + Send {
    fn tcp(&self) -> &TcpStream;

    /// Sends the last bytes, with the end of the stream right behind them. Under TLS, TCP stays open.
    fn finish_with(&mut self, bytes: &[u8]);

    fn tls(&mut self) -> Option<&mut ClientConnection> {
        None
    }
}

impl Stream for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }

    fn finish_with(&mut self, bytes: &[u8]) {
        self.write_all(bytes).and_then(|()| self.shutdown(Shutdown::Write)).unwrap();
    }
}

impl Stream for StreamOwned<ClientConnection, TcpStream> {
    fn tcp(&self) -> &TcpStream {
        &self.sock
    }

    fn tls(&mut self) -> Option<&mut ClientConnection> {
        Some(&mut self.conn)
    }

    fn finish_with(&mut self, bytes: &[u8]) {
        self.flush().unwrap();
        self.conn.writer().write_all(bytes).unwrap();
        self.conn.send_close_notify();
        self.flush().unwrap();
    }
}

/// The binary, or the one that `TEST_BINARY` names, run in `folder` and with no settings or state from outside it.
pub fn rouse(folder: &Path) -> Command {
    let mut command =
        Command::new(std::env::var_os("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_rouse").into()));
    command.current_dir(folder).env_clear().env("HOME", folder);
    command
}

/// A server with three shards on free ports of its own. It is killed when dropped.
pub struct Server {
    pub folder: TempDir,
    pub mode: Mode,
    /// The listener that `mode` uses.
    pub address: SocketAddr,
    /// Keeps `address` after the process ends, for its next start and for clients that still dial it.
    reservation: Option<Reservation>,
    admin: SocketAddr,
    process: Option<Process>,
}

impl Server {
    /// `settings` is the settings file.
    pub fn start(mode: Mode, settings: &str) -> Self {
        let mut server = Self::prepare(mode);
        server.configure(settings);
        server.restart();
        server
    }

    pub fn with_shards(mode: Mode, shards: usize, settings: &str) -> Self {
        let mut server = Self::prepare(mode);
        server.configure(settings);
        let mut command = server.command();
        command.args(["--shards", &shards.to_string()]);
        server.launch(command);
        server
    }

    pub fn prepare(mode: Mode) -> Self {
        let (folder, unknown) = (TempDir::new().unwrap(), SocketAddr::from(([127, 0, 0, 1], 0)));
        fs::write(folder.path().join("cert.pem"), CERTIFICATE.cert.pem()).unwrap();
        fs::write(folder.path().join("key.pem"), CERTIFICATE.signing_key.serialize_pem()).unwrap();
        Self { folder, mode, address: unknown, reservation: None, admin: unknown, process: None }
    }

    /// Takes effect at the next restart.
    pub fn configure(&self, settings: &str) {
        let listen = if settings.starts_with("listen") { "" } else { "listen = '127.0.0.1:0'\n" };
        fs::write(self.path("rouse.toml"), format!("{listen}{settings}")).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn settings(&self) -> String {
        fs::read_to_string(self.path("rouse.toml")).unwrap_or_default()
    }

    /// The command that starts this server. A test of overload must set `limits.store_timeout`.
    pub fn command(&self) -> Command {
        let mut command = rouse(self.folder.path());
        command.args(["serve", "--config", "rouse.toml", "--io", self.mode.io]);
        command.args(["--admin-listen", "127.0.0.1:0"]).env("ROUSE_SHARDS", "3");
        self.choose_store(&mut command);
        // No load balancer watches a test, so it need not wait for one.
        command.env("ROUSE_DRAIN__DELAY", "0");
        // On a busy machine the store falls behind, and would rightly refuse what a test expects it to take.
        if !self.settings().contains("store_timeout") {
            command.env("ROUSE_LIMITS__STORE_TIMEOUT", "10m");
        }
        if self.mode.tls {
            command.args(["--tls-listen", "127.0.0.1:0", "--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
        }
        command
    }

    /// `rouse store`, with this server's settings.
    pub fn store_command(&self, name: &str) -> Command {
        self.tool(&["store", name])
    }

    /// Any command that acts on this server or its store.
    pub fn tool(&self, words: &[&str]) -> Command {
        let mut command = rouse(self.folder.path());
        command.args(words).args(["--config", "rouse.toml"]);
        self.choose_store(&mut command);
        command
    }

    /// With `TEST_STORE` set, the server has keys of its own in that Redis, unless its settings name a store.
    fn choose_store(&self, command: &mut Command) {
        let settings = self.settings();
        let sets = |key: &str| settings.lines().any(|line| line.starts_with(&format!("{key} =")));
        if let Some(url) = std::env::var_os("TEST_STORE").filter(|_| !sets("store")) {
            let prefix = self.folder.path().file_name().unwrap();
            command
                .env("ROUSE_STORE", url)
                .env("ROUSE_REDIS__PREFIX", prefix)
                .env("ROUSE_REDIS__LEASE", "2s");
            command.envs(
                (!sets("secrets"))
                    .then(|| ("ROUSE_SECRETS", format!("{:0>64}", hex::encode(prefix.as_encoded_bytes())))),
            );
        }
    }

    /// Kills the server with SIGKILL, and starts it again on the same data.
    pub fn restart(&mut self) {
        self.kill();
        self.launch(self.command());
    }

    pub fn launch(&mut self, command: Command) {
        self.spawn(command);
        self.await_listener();
    }

    /// Returns once the admin port is open.
    pub fn spawn(&mut self, mut command: Command) {
        self.adopt(command.stderr(File::create(self.path("log")).unwrap()).spawn().unwrap());
        self.admin = self.await_address("admin on http://");
    }

    /// For a server whose log does not say where it listens.
    pub fn adopt(&mut self, process: Child) {
        self.follow(Pid::from_child(&process));
    }

    /// From here on this process is the server. The last one must have ended.
    pub fn follow(&mut self, pid: Pid) {
        self.process = Some(Process::new(pid));
    }

    pub fn await_listener(&mut self) {
        let plain = self.await_address("listening on http://");
        let address = if self.mode.tls { self.await_address("TLS on https://") } else { plain };
        self.listens_on(address);
    }

    /// Notes where the running process listens, and reserves that port.
    pub fn listens_on(&mut self, address: SocketAddr) {
        (self.address, self.reservation) = (address, Some(Reservation::of(address)));
    }

    /// `rouse relay` in place of the server, at the address that it last had. `mode.tls` is for its links.
    pub fn relay(&mut self, settings: &str) {
        self.kill();
        let (key, scheme) = if self.mode.tls { ("tls_listen", "tls") } else { ("listen", "tcp") };
        let mut command = rouse(self.folder.path());
        command.args(["relay", "--config", "rouse.toml", "--admin-listen", "127.0.0.1:0"]);
        command.args(["--set", "relay.listen=", "--set", &format!("relay.{key}={}", self.address)]);
        command.args(["--set", "tls.cert=cert.pem", "--set", "tls.key=key.pem"]);
        self.configure(settings);
        self.spawn(command);
        let address = self.await_address(&format!("listening on {scheme}://"));
        self.listens_on(address);
    }

    pub fn await_address(&mut self, after: &str) -> SocketAddr {
        eventually("the server listens", || {
            assert!(self.exit_status().is_none(), "the server did not start");
            self.logged_address(after).is_some()
        });
        self.logged_address(after).unwrap()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    pub fn kill(&mut self) {
        self.process.take().into_iter().for_each(Process::kill);
    }

    /// The kernel frees a dead process's rings a little later, and until then its listeners take connections.
    pub fn kill_and_await_refusal(&mut self) {
        self.kill();
        eventually("nothing listens", || TcpStream::connect(self.address).is_err());
    }

    pub fn pid(&self) -> Pid {
        self.process.as_ref().unwrap().pid
    }

    /// A line of `/proc/<pid>/status`, such as `VmRSS`, in bytes.
    pub fn memory(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    /// `VmHWM` starts again from what is resident now.
    pub fn forget_peak_memory(&self) {
        fs::write(format!("/proc/{}/clear_refs", self.pid()), "5").unwrap();
    }

    /// Starts it from a shell that has run `script`.
    pub fn launch_after(&mut self, script: &str) {
        let (mut shell, rouse) = (Command::new("/bin/sh"), self.command());
        shell
            .args(["-c", &format!("{script}; exec \"$@\""), "sh"])
            .arg(rouse.get_program())
            .args(rouse.get_args());
        shell.current_dir(&self.folder).env_clear().env("ROUSE_SHARDS", "3");
        self.launch(shell);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.as_mut()?.exit_status()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn logged_address(&self, after: &str) -> Option<SocketAddr> {
        self.log().split_once(after)?.1.split_once('\n')?.0.parse().ok()
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.mode.tls { "https" } else { "http" }, self.address)
    }

    pub fn connect(&self) -> Box<dyn Stream> {
        self.connect_with(None, rustls::DEFAULT_VERSIONS)
    }

    pub fn connect_with(
        &self,
        receive_buffer: Option<usize>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> Box<dyn Stream> {
        let socket = dial(self.address, receive_buffer);
        if self.mode.tls { secure(socket, versions) } else { Box::new(socket) }
    }

    /// By TLS, to one of the server's other listeners.
    pub fn connect_to(&self, address: SocketAddr) -> Box<dyn Stream> {
        secure(dial(address, None), rustls::DEFAULT_VERSIONS)
    }

    /// By TLS with these settings, which may hold a client certificate.
    pub fn connect_as(&self, config: Arc<ClientConfig>) -> Box<dyn Stream> {
        secure_with(dial(self.address, None), config)
    }

    pub fn http(&self) -> Http {
        Http::over(self.connect())
    }

    pub fn admin(&self) -> Http {
        Http::over(Box::new(TcpStream::connect(self.admin).unwrap()))
    }

    /// The admin port's `/readyz`.
    pub fn readiness(&self) -> Response {
        self.admin().request("GET", "/readyz", "", "")
    }

    pub fn token(&self) -> String {
        self.http().request("GET", "/token", "", "").text()
    }

    /// The value of one line of `/metrics`, named without `rouse_`.
    pub fn metric(&self, name: &str) -> u64 {
        self.gauge(name) as u64
    }

    /// The same, with its fraction.
    pub fn gauge(&self, name: &str) -> f64 {
        let text = self.admin().request("GET", "/metrics", "", "").text();
        text.lines().find_map(|line| line.strip_prefix(&format!("rouse_{name} "))?.parse().ok()).expect(name)
    }

    pub fn messages(&self, outcome: &str) -> u64 {
        self.metric(&format!("messages_total{{outcome=\"{outcome}\"}}"))
    }
}

fn dial(address: SocketAddr, receive_buffer: Option<usize>) -> TcpStream {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
    receive_buffer.into_iter().for_each(|bytes| socket.set_recv_buffer_size(bytes).unwrap());
    socket.set_tcp_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket.connect(&address.into()).unwrap();
    socket.into()
}

/// The start of a TLS client's settings, which trust the servers' certificate.
pub fn tls_client(
    versions: &[&'static SupportedProtocolVersion],
) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let mut roots = RootCertStore::empty();
    roots.add(CERTIFICATE.cert.der().clone()).unwrap();
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    config.with_protocol_versions(versions).unwrap().with_root_certificates(roots)
}

fn secure(socket: TcpStream, versions: &[&'static SupportedProtocolVersion]) -> Box<dyn Stream> {
    secure_with(socket, Arc::new(tls_client(versions).with_no_client_auth()))
}

fn secure_with(socket: TcpStream, config: Arc<ClientConfig>) -> Box<dyn Stream> {
    let session = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
    Box::new(StreamOwned::new(session, socket))
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the server's log\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
