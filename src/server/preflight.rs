//! All that can be found wrong with a command's settings before a port or a store is opened. A start and
//! `rouse config --check` both go through here, so the check refuses what the start would.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;

use crate::config::{Daemon, Settings, StoreBackend};
use crate::wire::tls::{self, Identity};

/// What good settings bring with them.
#[derive(Default)]
pub struct Findings {
    /// `tls.cert` and `tls.key`, if a listener serves them.
    pub served: Option<Identity>,
    /// By the setting that names each, in seconds since 1970.
    pub expiries: Vec<(String, i64)>,
    /// What does not stop a start, each as one line.
    pub warnings: Vec<String>,
}

/// The error is one line, with the cause and the cure.
pub fn check(daemon: Daemon, settings: &Settings) -> Result<Findings, String> {
    daemon.validate(settings)?;
    let mut doubt = None;
    if daemon == Daemon::Serve {
        if settings.channel.reaches_outside() {
            check_authority("channel.ca", settings.channel.ca.as_deref())?;
        }
        check_authority("monitor.ca", settings.monitor.ca.as_deref())?;
        match settings.store {
            StoreBackend::Embedded => doubt = check_data_dir(&settings.data_dir)?,
            StoreBackend::Redis(_) => check_redis_files(settings)?,
        }
    }
    let mut found = read_certificates(daemon, settings)?;
    found.warnings.extend(doubt);
    Ok(found)
}

pub fn read_certificates(daemon: Daemon, settings: &Settings) -> Result<Findings, String> {
    let mut found = Findings::default();
    let Settings { tls, public_url, .. } = settings;
    if daemon.serves_tls(settings) {
        let missing = "a TLS listener needs a certificate: set tls.cert and tls.key to its PEM files";
        let (cert, key) = tls.cert.as_ref().zip(tls.key.as_ref()).ok_or(missing)?;
        let identity = found.read("tls", cert, key)?;
        if let (Daemon::Serve, Some(_), Some(url)) = (daemon, tls.listen, public_url) {
            found.warnings.extend(identity.mismatch(url.as_str()));
        }
        found.served = Some(identity);
    } else if (tls.cert.is_some() || tls.key.is_some())
        && !Daemon::ALL.iter().any(|any| any.serves_tls(settings))
    {
        let cure = match daemon {
            Daemon::Serve => "tls.listen, as with --tls-listen 0.0.0.0:8443",
            Daemon::Relay => "relay.tls_listen",
            Daemon::WakeupProxy => "wakeup_proxy.tls_listen",
        };
        found.warnings.push(format!("no listener uses tls.cert and tls.key, so there is no TLS; set {cure}"));
    }
    match daemon {
        Daemon::Serve => {
            found.read_networks(settings)?;
            for (index, fleet) in settings.fleets.iter().enumerate() {
                check_authority(&format!("fleets[{index}].client_ca"), fleet.client_ca.as_deref())?;
            }
            found.warnings.extend(settings.access_warnings());
        }
        Daemon::Relay => {}
        Daemon::WakeupProxy => {
            check_authority("wakeup_proxy.client_ca", settings.wakeup_proxy.client_ca.as_deref())?;
        }
    }
    Ok(found)
}

impl Findings {
    fn read(&mut self, table: &str, cert: &Path, key: &Path) -> Result<Identity, String> {
        let identity = Identity::read(table, cert, key)?;
        self.expiries.push((format!("{table}.cert"), identity.expiry()));
        self.warnings.extend(identity.lapses());
        Ok(identity)
    }

    fn read_networks(&mut self, settings: &Settings) -> Result<(), String> {
        for (index, network) in settings.wakeup.networks.iter().enumerate() {
            let (Some(proxy), table) = (&network.proxy, format!("wakeup.networks[{index}]")) else {
                continue;
            };
            check_authority(&format!("{table}.ca"), proxy.ca.as_deref())?;
            if let Some((cert, key)) =
                proxy.identity.as_ref().filter(|(cert, key)| !is_pipe(cert) && !is_pipe(key))
            {
                self.read(&table, cert, key)?;
            }
        }
        Ok(())
    }
}

/// Reads the files that are named and that no command would read with these settings. A start leaves them alone.
pub fn check_unused_files(settings: &Settings) -> Result<(), String> {
    let Settings { tls, channel, .. } = settings;
    let is_served = Daemon::ALL.iter().any(|daemon| daemon.serves_tls(settings));
    if let (Some(cert), Some(key), false) = (&tls.cert, &tls.key, is_served) {
        Identity::read("tls", cert, key)?;
    }
    check_authority("channel.ca", channel.ca.as_deref())?;
    check_redis_files(settings)
}

fn check_redis_files(Settings { redis, .. }: &Settings) -> Result<(), String> {
    if let (Some(cert), Some(key)) = (&redis.cert, &redis.key)
        && !(is_pipe(cert) || is_pipe(key))
    {
        Identity::read("redis", cert, key)?;
    }
    check_authority("redis.ca", redis.ca.as_deref())
}

fn check_authority(setting: &str, path: Option<&Path>) -> Result<(), String> {
    match path.filter(|path| !is_pipe(path)) {
        Some(path) => tls::read_authority((setting, path)).map(drop),
        None => Ok(()),
    }
}

/// A pipe can be read only once, so it is left for the link that needs it.
fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}

/// Whether this user could use the directory. Nothing in it is looked at. One that the user could not make gets only
/// a warning, since a service manager makes it just before the start.
fn check_data_dir(path: &Path) -> Result<Option<String>, String> {
    let unusable = |cause: String| {
        format!("cannot use the data directory {}: {cause}; choose another with --data-dir", path.display())
    };
    if path.as_os_str().is_empty() {
        return Err("data_dir is empty; name a directory, or leave it out".into());
    }
    for place in path.ancestors() {
        let place = if place.as_os_str().is_empty() { Path::new(".") } else { place };
        match place.metadata() {
            Ok(found) if !found.is_dir() => {
                return Err(unusable(format!("{} is not a directory", place.display())));
            }
            Ok(_) if place != path && path.starts_with("~") => {
                return Ok(Some(
                    "data_dir starts with ~, which is not expanded; write the path in full".into(),
                ));
            }
            Ok(_) if is_writable(place) => break,
            Ok(_) if place == path => return Err(unusable("this user cannot write in it".into())),
            Ok(_) => {
                let path = path.display();
                return Ok(Some(format!(
                    "this user cannot make the data directory {path}; make it before the start"
                )));
            }
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
            Err(error) => return Err(unusable(error.to_string())),
        }
    }
    Ok(None)
}

/// Any other error is the call's own, as under a filter of system calls.
fn is_writable(directory: &Path) -> bool {
    let access = accessat(CWD, directory, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS);
    !matches!(access, Err(Errno::ACCESS | Errno::ROFS))
}
