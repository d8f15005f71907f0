//! What an operator does to the run's own server: stop it gently, upgrade it, and renew its certificate.

use std::fs;
use std::net::TcpStream;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rcgen::{CertificateParams, Issuer, KeyPair};
use rustix::process::{Pid, Signal, kill_process};
use rustls::ClientConnection;
use rustls::pki_types::CertificateDer;

use super::{CERTIFICATE, CONNECT_TIMEOUT, KEY, OwnProcess, Server, TLS_NAME};
use crate::control::Endpoint;
use crate::worker::tls;

/// Signs renewed certificates with the key of the server's first one, which is the only one that the workers trust.
pub struct CertificateAuthority {
    issuer: Issuer<'static, KeyPair>,
    client: tls::Client,
}

/// What a server has logged of its upgrade.
pub struct Handover {
    process: Pid,
    pub pause: Duration,
}

impl Handover {
    fn parse(text: &str) -> Option<Self> {
        let number_after = |words| text.split_once(words)?.1.split(' ').next()?.parse::<u32>().ok();
        Some(Self {
            process: Pid::from_raw(number_after("process ")?.try_into().ok()?)?,
            pause: Duration::from_millis(number_after("a pause of ")?.into()),
        })
    }
}

impl Server {
    fn own(&mut self) -> Result<&mut OwnProcess> {
        self.own.as_mut().context("only the run's own server can be signalled; leave out --target")
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once the process has ended, its id may belong to another.
        self.check()?;
        let pid = Pid::from_raw(self.own()?.process.id() as i32).context("the server has no process")?;
        kill_process(pid, signal).map_err(|error| anyhow!("cannot signal the server: {error}"))
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.own.as_mut()?.process.exit_status()
    }

    pub fn begin_upgrade(&mut self) -> Result<()> {
        let guarded = self.own()?.process.expect_successors();
        guarded.map_err(|error| anyhow!("cannot tie the next server to the run: {error}"))?;
        self.signal(Signal::USR2)
    }

    /// Once the old process has ended, the new one is the server. `earlier` is the log from before the upgrade.
    pub fn finish_upgrade(&mut self, earlier: &str) -> Result<Option<Handover>> {
        let (status, log) = (self.exit_status(), self.log());
        let after = |words| log.get(earlier.len()..)?.split_once(words)?.1.lines().next();
        if let Some(cause) = after("not upgraded") {
            bail!("the server was not upgraded{cause}");
        }
        let handover = after("upgraded: ").and_then(Handover::parse);
        let Some(status) = status else { return Ok(None) };
        let (true, Some(handover)) = (status.success(), handover) else {
            self.check()?;
            return Ok(None);
        };
        self.own()?.process.follow(handover.process);
        self.pid = Some(self.own()?.process.id());
        Ok(Some(handover))
    }

    pub fn authority(&mut self) -> Result<CertificateAuthority> {
        let launch = &self.own()?.launch;
        let key = KeyPair::from_pem(&crate::host::read(launch.file(KEY)));
        let key = key.map_err(|error| anyhow!("cannot read the server's key: {error}"))?;
        Ok(CertificateAuthority {
            issuer: Issuer::new(CertificateParams::default(), key),
            client: tls::configure(&launch.trust())?,
        })
    }

    /// Writes a new certificate and key over the server's files, and sends it SIGHUP.
    pub fn renew(&mut self, authority: &CertificateAuthority) -> Result<CertificateDer<'static>> {
        let launch = &self.own()?.launch;
        let write = || -> Result<_> {
            let key = KeyPair::generate()?;
            let certificate =
                CertificateParams::new([TLS_NAME.into()])?.signed_by(&key, &authority.issuer)?;
            fs::write(launch.file(CERTIFICATE), certificate.pem())?;
            fs::write(launch.file(KEY), key.serialize_pem())?;
            Ok(certificate.into())
        };
        let certificate = write().map_err(|error| anyhow!("cannot make a certificate: {error}"))?;
        self.signal(Signal::HUP).map(|()| certificate)
    }

    /// Whether a new connection gets this certificate, at each listener that the run uses.
    pub fn serves(&self, certificate: &CertificateDer, authority: &CertificateAuthority) -> Result<bool> {
        let is_served = |endpoint: &Endpoint| -> Result<_> {
            let mut socket = TcpStream::connect_timeout(&endpoint.address, CONNECT_TIMEOUT)?;
            socket.set_read_timeout(Some(CONNECT_TIMEOUT))?;
            let mut session = ClientConnection::new(authority.client.0.clone(), authority.client.1.clone())?;
            session.complete_io(&mut socket)?;
            Ok(session.peer_certificates().and_then(<[_]>::first) == Some(certificate))
        };
        let mut is_served_by_all = true;
        for endpoint in std::iter::once(&self.endpoint).chain(self.endpoint.xmpp.as_deref()) {
            is_served_by_all &= is_served(endpoint)
                .map_err(|error| anyhow!("a new connection failed after SIGHUP: {error}"))?;
        }
        Ok(is_served_by_all)
    }
}
