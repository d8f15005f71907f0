//! Finds the admin port from the server's own settings, and calls its API.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use reqwest::blocking::Response;
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use crate::cli::client::{self, Trust};
use crate::config::{Secret, Settings};
use crate::wire::tls;

/// The waits before a request is repeated after a 503. That means the store is behind, which a long command can
/// itself cause.
const RETRY_DELAYS: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(3)];

/// How much of a refusal's body is shown. A proxy's body may be a whole page.
const REASON_CHARS_MAX: usize = 300;

const LOCATION_HINT: &str = "name the server's settings with --config, or its admin port with --admin";

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the server")]
pub struct Location {
    /// The URL of the admin port [default: from the settings, so http://127.0.0.1:8081]. Its token is the setting
    /// admin.token, or ROUSE_ADMIN__TOKEN
    #[arg(long, global = true, value_name = "URL", value_parser = client::url)]
    admin: Option<Url>,
    /// Trust the CA certificate in this PEM file instead of the system's
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error("cannot reach the admin port at {origin}: {cause}; {cure}")]
    Unreachable { origin: String, cause: String, cure: String },
    /// The body of a successful answer is not what the admin API sends.
    #[error("{origin} does not answer as the admin port of a server with fleets; {LOCATION_HINT}")]
    NotAdminPort { origin: String },
    #[error("{message}")]
    Refused { status: StatusCode, message: String },
}

#[derive(Deserialize)]
pub struct Fleets {
    pub anonymous: bool,
    pub fleets: Vec<Fleet>,
}

#[derive(Deserialize)]
pub struct Fleet {
    pub name: String,
    pub devices: u64,
    pub connected: u64,
    pub asleep: u64,
    pub away: u64,
    pub banned: u64,
    pub stored_bytes: u64,
    pub max_devices: Option<u64>,
    pub max_stored: Option<u64>,
    pub max_rate: Option<u64>,
}

impl Fleets {
    /// Fails unless the server has a fleet of this name.
    pub fn require(&self, name: &str) -> Result<()> {
        let names = Vec::from_iter(self.fleets.iter().map(|fleet| fleet.name.as_str()));
        if names.contains(&name) {
            return Ok(());
        }
        let others =
            if names.is_empty() { String::new() } else { format!("name one of {}, or ", names.join(", ")) };
        Err(anyhow!("the server has no fleet `{name}`; {others}add it under [[fleets]] and reload"))
    }
}

pub struct AdminClient {
    http: reqwest::blocking::Client,
    base: Url,
    token: Secret,
}

impl AdminClient {
    pub fn new(location: &Location, settings: &Settings) -> Result<Self> {
        let (base, address) = match &location.admin {
            Some(url) => (url.clone(), None),
            None => configured_admin_port(settings).map(|(url, address)| (url, Some(address)))?,
        };
        let token = settings.admin.token.clone();
        if HeaderValue::from_str(token.expose()).is_err() {
            bail!("admin.token has a control character, such as a line break; take that out");
        }
        let tls = Trust { ca: location.ca.clone() }.tls_settings(&base)?;
        Ok(Self { http: client::http_client(tls, &base, address)?, base, token })
    }

    pub fn fleets(&self) -> Result<Fleets, AdminError> {
        self.request_json(Method::GET, self.url(&["fleets"], &[]), Vec::new())
    }

    /// `path` is below `/api`. Parameters without a value are left out.
    pub fn url(&self, path: &[&str], query: &[(&str, Option<&str>)]) -> Url {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("api").extend(path);
        }
        for (name, value) in query {
            if let Some(value) = value {
                url.query_pairs_mut().append_pair(name, value);
            }
        }
        url
    }

    /// Sends a request whose answer is JSON.
    pub fn request_json<T: DeserializeOwned>(
        &self,
        method: Method,
        url: Url,
        body: Vec<u8>,
    ) -> Result<T, AdminError> {
        let mut answer =
            self.send(method, url, body)?.bytes().map_err(|error| self.unreachable(&error))?.to_vec();
        simd_json::from_slice(&mut answer).map_err(|_| self.not_the_admin_port())
    }

    pub fn send(&self, method: Method, url: Url, body: Vec<u8>) -> Result<Response, AdminError> {
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let mut request = self.http.request(method.clone(), url.clone()).body(body.clone());
            if !self.token.is_empty() {
                request = request.bearer_auth(self.token.expose());
            }
            let response = request.send().map_err(|error| self.unreachable(&error))?;
            match (response.status(), delays.next()) {
                (status, _) if status.is_success() => return Ok(response),
                (StatusCode::SERVICE_UNAVAILABLE, Some(delay)) => std::thread::sleep(delay),
                (status, _) => {
                    return Err(AdminError::Refused { status, message: self.describe_refusal(response) });
                }
            }
        }
    }

    fn origin(&self) -> String {
        self.base.origin().ascii_serialization()
    }

    fn not_the_admin_port(&self) -> AdminError {
        AdminError::NotAdminPort { origin: self.origin() }
    }

    fn unreachable(&self, error: &reqwest::Error) -> AdminError {
        let cause = client::cause(error);
        let cure = if cause == tls::UNKNOWN_AUTHORITY {
            "name its authority with --ca".into()
        } else if cause == tls::WRONG_NAME {
            "give --admin a URL with a name that the certificate has".into()
        } else if cause.contains("certificate") {
            "check its tls.cert".into()
        } else if error.is_connect() && !cause.contains("TLS") || error.is_timeout() {
            format!("if `rouse serve` is running, {LOCATION_HINT}")
        } else {
            "use https:// if it has admin.tls, and http:// if not".into()
        };
        AdminError::Unreachable { origin: self.origin(), cause, cure }
    }

    fn describe_refusal(&self, response: Response) -> String {
        let status = response.status();
        let is_text = response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/plain"));
        let text = response.text().unwrap_or_default();
        let reason =
            String::from_iter(text.lines().next().unwrap_or_default().chars().take(REASON_CHARS_MAX));
        match status {
            StatusCode::UNAUTHORIZED => {
                let cause =
                    if self.token.is_empty() { "wants its admin.token" } else { "has another admin.token" };
                format!("the server {cause}; name its settings with --config, or set ROUSE_ADMIN__TOKEN")
            }
            StatusCode::NOT_FOUND if !is_text || reason.starts_with("no such route") => {
                self.not_the_admin_port().to_string()
            }
            _ => {
                if is_text && !reason.is_empty() {
                    reason
                } else {
                    format!("{} answered {status}; {LOCATION_HINT}", self.origin())
                }
            }
        }
    }
}

/// The URL of this host's admin port, and the address to dial for it.
fn configured_admin_port(settings: &Settings) -> Result<(Url, SocketAddr)> {
    let mut address = settings.admin.server_address();
    if address.port() == 0 {
        bail!("admin.listen has port 0; give --admin the URL that the server has logged");
    }
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    // With TLS the port presents `tls.cert`, which is valid for the public name and seldom for an IP address.
    let public = settings.public_url.as_ref().and_then(|url| client::url(url.as_str()).ok());
    let url = match (settings.admin.tls, public.as_ref().and_then(Url::domain)) {
        (true, Some(name)) => format!("https://{name}:{}", address.port()),
        (true, None) => format!("https://{address}"),
        (false, _) => format!("http://{address}"),
    };
    let url = client::url(&url).map_err(|_| anyhow!("no URL can name {address}; give one with --admin"))?;
    Ok((url, address))
}
