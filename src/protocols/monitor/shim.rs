//! SHIM: the earlier signatures, with errors as text.

use super::{Definition, EndpointError, Fields};
use crate::config;

impl Definition {
    pub fn read(owner: &str, fields: &Fields, settings: &config::Monitor) -> Result<Self, String> {
        Self::from_fields(owner, fields, settings).map_err(|error| error.to_string())
    }

    pub fn amend(self, fields: &Fields, settings: &config::Monitor) -> Result<Self, String> {
        self.with_fields(fields, settings).map_err(|error| error.to_string())
    }

    pub fn endpoint(&self, settings: &config::Monitor) -> Result<url::Url, &'static str> {
        self.allowed_url(settings).map_err(|error| match error {
            EndpointError::NotHttp => "write a URL that starts with http:// or https://",
            EndpointError::HasCredentials => "put the user and password in monTransportToken",
            EndpointError::HostNotAllowed => "its host is not allowed; add it to monitor.http_hosts",
        })
    }
}
