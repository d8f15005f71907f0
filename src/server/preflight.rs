//! The checks of a command's settings that need no open port or store. A start and `rouse config --check` both run
//! them, so the check refuses what the start would.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;

use crate::config::{Daemon, Settings, StoreBackend, ValidationError};
use crate::wire::tls::{self, Identity};

/// Each message is one line, with the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum PreflightError {
    #[error(transparent)]
    Settings(#[from] ValidationError),
    #[error(transparent)]
    Tls(#[from] tls::SetupError),
    #[error("a TLS listener needs a certificate: set tls.cert and tls.key to its PEM files")]
    NoCertificate,
    #[error("data_dir is empty; name a directory, or leave it out")]
    EmptyDataDir,
    #[error("cannot use the data directory {}: {cause}; choose another with --data-dir", path.display())]
    DataDir { path: PathBuf, cause: DataDirError },
}

#[derive(Debug, thiserror::Error)]
pub enum DataDirError {
    #[error("{} is not a directory", .0.display())]
    NotADirectory(PathBuf),
    #[error("this user cannot write in it")]
    NotWritable,
    #[error(transparent)]
    Io(io::Error),
}

/// What the checks have read, for settings that pass.
#[derive(Default)]
pub struct Findings {
    /// `tls.cert` and `tls.key`, if a listener serves them.
    pub served: Option<Identity>,
    /// When each certificate expires, in seconds since 1970, by the setting that names it.
    pub expiries: Vec<(String, i64)>,
    /// Problems that do not stop a start, each in one line.
    pub warnings: Vec<String>,
}

/// Runs every check for one command.
pub fn check(daemon: Daemon, settings: &Settings) -> Result<Findings, PreflightError> {
    daemon.validate(settings)?;
    let mut data_dir_warning = None;
    if daemon == Daemon::Serve {
        if settings.channel.has_outside_links() {
            check_ca_file("channel.ca", settings.channel.ca.as_deref())?;
        }
        check_ca_file("monitor.ca", settings.monitor.ca.as_deref())?;
        match settings.store {
            StoreBackend::Embedded => data_dir_warning = check_data_dir(&settings.data_dir)?,
            StoreBackend::Redis(_) => check_redis_files(settings)?,
        }
    }
    let mut found = read_certificates(daemon, settings)?;
    found.warnings.extend(data_dir_warning);
    Ok(found)
}

pub fn read_certificates(daemon: Daemon, settings: &Settings) -> Result<Findings, PreflightError> {
    let mut found = Findings::default();
    let Settings { tls, public_url, .. } = settings;
    if daemon.serves_tls(settings) {
        let (cert, key) = tls.cert.as_ref().zip(tls.key.as_ref()).ok_or(PreflightError::NoCertificate)?;
        let identity = found.read("tls", cert, key)?;
        if let (Daemon::Serve, Some(_), Some(url)) = (daemon, tls.listen, public_url) {
            found.warnings.extend(identity.host_warning(url.as_str()));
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
                check_ca_file(&format!("fleets[{index}].client_ca"), fleet.client_ca.as_deref())?;
            }
            found.warnings.extend(settings.access_warnings());
        }
        Daemon::Relay => {}
        Daemon::WakeupProxy => {
            check_ca_file("wakeup_proxy.client_ca", settings.wakeup_proxy.client_ca.as_deref())?;
        }
    }
    Ok(found)
}

impl Findings {
    fn read(&mut self, table: &str, cert: &Path, key: &Path) -> Result<Identity, PreflightError> {
        let identity = Identity::read(table, cert, key)?;
        self.expiries.push((format!("{table}.cert"), identity.expiry()));
        self.warnings.extend(identity.validity_warnings());
        Ok(identity)
    }

    fn read_networks(&mut self, settings: &Settings) -> Result<(), PreflightError> {
        for (index, network) in settings.wakeup.networks.iter().enumerate() {
            let (Some(proxy), table) = (&network.proxy, format!("wakeup.networks[{index}]")) else {
                continue;
            };
            check_ca_file(&format!("{table}.ca"), proxy.ca.as_deref())?;
            if let Some((cert, key)) =
                proxy.identity.as_ref().filter(|(cert, key)| !is_pipe(cert) && !is_pipe(key))
            {
                self.read(&table, cert, key)?;
            }
        }
        Ok(())
    }
}

/// Checks the files that the settings name but that no command would read with them. A start ignores those files.
pub fn check_unused_files(settings: &Settings) -> Result<(), PreflightError> {
    let Settings { tls, channel, .. } = settings;
    let is_served = Daemon::ALL.iter().any(|daemon| daemon.serves_tls(settings));
    if let (Some(cert), Some(key), false) = (&tls.cert, &tls.key, is_served) {
        Identity::read("tls", cert, key)?;
    }
    check_ca_file("channel.ca", channel.ca.as_deref())?;
    check_redis_files(settings)
}

fn check_redis_files(Settings { redis, .. }: &Settings) -> Result<(), PreflightError> {
    if let (Some(cert), Some(key)) = (&redis.cert, &redis.key)
        && !(is_pipe(cert) || is_pipe(key))
    {
        Identity::read("redis", cert, key)?;
    }
    check_ca_file("redis.ca", redis.ca.as_deref())
}

fn check_ca_file(setting: &str, path: Option<&Path>) -> Result<(), PreflightError> {
    if let Some(path) = path
        && !is_pipe(path)
    {
        tls::read_ca_certificates((setting, path)).map_err(tls::SetupError::from)?;
    }
    Ok(())
}

/// A pipe can be read only once, so it is left for the link that needs it.
fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}

/// Checks that this user could use the directory, without looking inside it, and may return a warning. A directory
/// that the user could not create is only a warning, since a service manager may create it just before the start.
fn check_data_dir(path: &Path) -> Result<Option<String>, PreflightError> {
    let unusable = |cause| PreflightError::DataDir { path: path.into(), cause };
    if path.as_os_str().is_empty() {
        return Err(PreflightError::EmptyDataDir);
    }
    for ancestor in path.ancestors() {
        let ancestor = if ancestor.as_os_str().is_empty() { Path::new(".") } else { ancestor };
        match ancestor.metadata() {
            Ok(found) if !found.is_dir() => {
                return Err(unusable(DataDirError::NotADirectory(ancestor.into())));
            }
            Ok(_) if ancestor != path && path.starts_with("~") => {
                return Ok(Some(
                    "data_dir starts with ~, which is not expanded; write the path in full".into(),
                ));
            }
            Ok(_) if is_writable(ancestor) => break,
            Ok(_) if ancestor == path => return Err(unusable(DataDirError::NotWritable)),
            Ok(_) => {
                let path = path.display();
                return Ok(Some(format!(
                    "this user cannot make the data directory {path}; make it before the start"
                )));
            }
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
            Err(error) => return Err(unusable(DataDirError::Io(error))),
        }
    }
    Ok(None)
}

/// Only a denial counts. Any other error is about the call itself, as under a system call filter.
fn is_writable(directory: &Path) -> bool {
    let access = accessat(CWD, directory, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS);
    !matches!(access, Err(Errno::ACCESS | Errno::ROFS))
}
