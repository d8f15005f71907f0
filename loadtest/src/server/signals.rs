//! What an operator does to the run's own server: stop it gently, upgrade it, and renew its certificate.

use std::error::Error;
use std::fs;
use std::net::TcpStream;
use std::process::ExitStatus;
use std::time::Duration;

use rcgen::{CertificateParams, Issuer, KeyPair};
use rustix::process::{Pid, Signal, kill_process};
use rustls::ClientConnection;
use rustls::pki_types::CertificateDer;

use super::{CERTIFICATE, CONNECT_TIMEOUT, KEY, Own, Server, TLS_NAME};
use crate::orders::Endpoint;
use crate::worker::tls;

/// The server's first certificate, which is all that the workers trust. So it signs the later ones.
pub struct Authority {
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
    fn own(&mut self) -> Result<&mut Own, String> {
        self.own
            .as_mut()
            .ok_or_else(|| "only the run's own server can be signalled; leave out --target".into())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<(), String> {
        // Once it has ended, its id may be another's.
        self.check()?;
        let pid = Pid::from_raw(self.own()?.process.id() as i32).ok_or("the server has no process")?;
        kill_process(pid, signal).map_err(|error| format!("cannot signal the server: {error}"))
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.own.as_mut()?.process.exit_status()
    }

    pub fn begin_upgrade(&mut self) -> Result<(), String> {
        let guarded = self.own()?.process.expect_successors();
        guarded.map_err(|error| format!("cannot tie the next server to the run: {error}"))?;
        self.signal(Signal::USR2)
    }

    /// Once the old process has ended, the new one is the server. `earlier` is the log from before the upgrade.
    pub fn finish_upgrade(&mut self, earlier: &str) -> Result<Option<Handover>, String> {
        let (status, log) = (self.exit_status(), self.log());
        let after = |words| log.get(earlier.len()..)?.split_once(words)?.1.lines().next();
        if let Some(cause) = after("not upgraded") {
            return Err(format!("the server was not upgraded{cause}"));
        }
        let handover = after("upgraded: ").and_then(Handover::parse);
        let Some(handover) = handover.filter(|_| status.is_some_and(|status| status.success())) else {
            return if status.is_some() { self.check().map(|()| None) } else { Ok(None) };
        };
        self.own()?.process.follow(handover.process);
        self.pid = Some(self.own()?.process.id());
        Ok(Some(handover))
    }

    pub fn authority(&mut self) -> Result<Authority, String> {
        let launch = &self.own()?.launch;
        let key = KeyPair::from_pem(&crate::host::read(launch.file(KEY)));
        let key = key.map_err(|error| format!("cannot read the server's key: {error}"))?;
        Ok(Authority {
            issuer: Issuer::new(CertificateParams::default(), key),
            client: tls::configure(&launch.trust())?,
        })
    }

    /// Puts a new certificate and key in its files, and tells it.
    pub fn renew(&mut self, authority: &Authority) -> Result<CertificateDer<'static>, String> {
        let launch = &self.own()?.launch;
        let write = || -> Result<_, Box<dyn Error>> {
            let key = KeyPair::generate()?;
            let certificate =
                CertificateParams::new([TLS_NAME.into()])?.signed_by(&key, &authority.issuer)?;
            fs::write(launch.file(CERTIFICATE), certificate.pem())?;
            fs::write(launch.file(KEY), key.serialize_pem())?;
            Ok(certificate.into())
        };
        let certificate = write().map_err(|error| format!("cannot make a certificate: {error}"))?;
        self.signal(Signal::HUP).map(|()| certificate)
    }

    /// Whether a new connection gets this certificate, at each listener that the run uses.
    pub fn serves(&self, certificate: &CertificateDer, authority: &Authority) -> Result<bool, String> {
        let is_served = |endpoint: &Endpoint| -> Result<_, Box<dyn Error>> {
            let mut socket = TcpStream::connect_timeout(&endpoint.address, CONNECT_TIMEOUT)?;
            socket.set_read_timeout(Some(CONNECT_TIMEOUT))?;
            let mut session = ClientConnection::new(authority.client.0.clone(), authority.client.1.clone())?;
            session.complete_io(&mut socket)?;
            Ok(session.peer_certificates().and_then(<[_]>::first) == Some(certificate))
        };
        let mut endpoints = std::iter::once(&self.endpoint).chain(self.endpoint.xmpp.as_deref());
        (endpoints.try_fold(true, |all, endpoint| is_served(endpoint).map(|is_served| all && is_served)))
            .map_err(|error| format!("a new connection failed after SIGHUP: {error}"))
    }
}
