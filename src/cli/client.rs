//! The HTTP client with which `rouse device`, `rouse send` and `rouse fleet` reach a server, and its error messages.

use std::error::Error;
use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustls::ClientConfig;
use url::Url;

use crate::wire::tls;

pub const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Trust {
    /// Trust the CA certificate in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
}

impl Trust {
    pub fn tls_settings(&self, url: &Url) -> Result<ClientConfig> {
        tls::client_config(self.ca.as_deref().map(|path| ("--ca", path)), url.scheme() == "https")
            .map_err(anyhow::Error::new)
    }
}

/// Parses a server's URL or a push URL. `ws` and `wss` stand for `http` and `https`.
pub fn url(text: &str) -> Result<Url> {
    let text = text.strip_prefix("ws").map_or(text.into(), |rest| format!("http{rest}"));
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| anyhow!("write a URL that starts with http:// or https://"))
}

/// Hides whatever follows `/e/`, which in a server's URL is an enrolment key or code.
pub fn redact_key(text: &str) -> String {
    let mut parts = text.split("/e/");
    let mut shown = String::from(parts.next().unwrap_or_default());
    for part in parts {
        shown.push_str("/e/…");
        shown.push_str(part.trim_start_matches(|character: char| {
            character.is_alphanumeric() || "-_.~%".contains(character)
        }));
    }
    shown
}

/// With an `address`, HTTP requests go there, and the URL's host serves only to check the certificate.
pub fn http_client(
    tls: ClientConfig,
    url: &Url,
    address: Option<SocketAddr>,
) -> Result<reqwest::blocking::Client> {
    let mut http = reqwest::blocking::Client::builder().tls_backend_preconfigured(tls);
    if let (Some(name), Some(address)) = (url.domain(), address) {
        http = http.resolve(name, address);
    }
    // A sleeping device holds no socket, not even the one that fetched its token.
    let http = http.pool_max_idle_per_host(0);
    let http = http.no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build();
    http.map_err(|error| anyhow!(cause(&error)))
}

/// The message of the innermost error, which is the most specific.
pub fn cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), tls::cause)
}

/// The message for a server that cannot be reached, with the likely cure.
pub fn unreachable(server: impl Display, cause: &str) -> String {
    let cure = if cause == tls::UNKNOWN_AUTHORITY {
        "name its authority with --ca"
    } else if cause.contains("certificate") {
        "check its tls.cert"
    } else if cause.contains("TLS") {
        "use https:// for its tls.listen, and http:// for its listen"
    } else {
        "is `rouse serve` running there?"
    };
    format!("cannot reach {server}: {cause}; {cure}")
}
