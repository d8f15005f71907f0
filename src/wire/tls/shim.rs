// SHIM: for callers that still take errors as text.

use std::path::Path;
use std::sync::Arc;

use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::files::FileError;
use super::{Certificate, ClientAuthorities, SetupError, Tickets, configs};

impl From<SetupError> for String {
    fn from(error: SetupError) -> Self {
        error.to_string()
    }
}

impl From<FileError> for String {
    fn from(error: FileError) -> Self {
        error.to_string()
    }
}

pub fn read_authority(file: (&str, &Path)) -> Result<RootCertStore, String> {
    Ok(super::read_ca_certificates(file)?)
}

pub fn identity(table: &str, cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, String> {
    Ok(configs::identity(table, cert, key)?)
}

pub fn client_config(ca: Option<(&str, &Path)>, is_used: bool) -> Result<ClientConfig, String> {
    Ok(configs::client_config(ca, is_used)?)
}

pub fn server_config(own: &Arc<Certificate>, ca: Option<(&str, &Path)>) -> Result<Arc<ServerConfig>, String> {
    Ok(configs::server_config(own, ca)?)
}

pub fn device_config<T: Copy + PartialEq>(
    own: &Arc<Certificate>,
    cas: &ClientAuthorities<T>,
    tickets: &Tickets,
) -> Result<Arc<ServerConfig>, String> {
    Ok(configs::device_config(own, cas, tickets)?)
}
