//! The settings of monitors, and their validation.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;
use url::{Host, Url};

use super::errors::{ValidationError, ValueError, require_positive};
use super::{List, Secret, Settings, Size, Span};

settings! {
    /// Monitors: streams of events for operators and applications.
    Monitor {
        /// The address and port where consumers of events connect, without TLS. If unset, there is no such listener.
        listen: Option<SocketAddr> = None,
        /// The address and port where consumers of events connect over TLS, with `tls.cert` and `tls.key`.
        tls_listen: Option<SocketAddr> = None,
        /// The users who may create monitors and read their events.
        users: Vec<User> = Vec::new(),
        /// The maximum number of monitors of one user.
        per_user: usize = 100,
        /// How long an event is kept for a consumer that has not acknowledged it.
        backlog_age: Span = Span::days(2),
        /// The maximum size of one monitor's queued events. Past it, the oldest are dropped.
        backlog_size: Size = Size::mebibytes(256),
        /// The hosts that HTTP monitors (webhooks) may call, each as `host` or `host:port`. With none, no call is
        /// ever made.
        http_hosts: List<HttpHost> = List::default(),
        /// The CA certificate file for `http_hosts`, in PEM. If unset, the system's CAs are trusted.
        ca: Option<PathBuf> = None,
        /// The delays between an HTTP monitor's retries. The last delay repeats.
        retries: List<Span> = [1, 2, 4, 8, 15, 30, 60, 120, 240, 480, 960].map(Span::seconds).into(),
        /// How long an HTTP monitor may fail before it is disabled.
        disable_after: Span = Span::days(1),
    }
}

settings! {
    /// One `[[monitor.users]]` table.
    User {
        /// The user name for authentication. It cannot contain a colon.
        name: String = String::new(),
        /// The user's password. Required.
        password: Secret = Secret::default(),
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct HttpHost {
    host: Host,
    /// `None` allows any port.
    port: Option<u16>,
}

impl TryFrom<String> for HttpHost {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(text.trim()).ok_or(ValueError::NotAnHttpHost)
    }
}

impl HttpHost {
    fn parse(text: &str) -> Option<Self> {
        if text.contains('*') {
            return None;
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => {
                (host, Some(port.parse().ok().filter(|port| *port > 0)?))
            }
            _ => (text, None),
        };
        Some(Self { host: Host::parse(host).ok()?, port })
    }
}

impl Monitor {
    /// The longest user name, and the longest password.
    pub const CREDENTIAL_BYTES_MAX: usize = 1024;

    /// Finds the user with this name and password. It takes the same time whichever of the two is wrong.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&User> {
        // Comparing digests keeps the timing from revealing the lengths too.
        let same = |given: &[u8], known: &str| {
            let [given, known] = [given, known.as_bytes()]
                .map(|text| aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text));
            aws_lc_rs::constant_time::verify_slices_are_equal(given.as_ref(), known.as_ref()).is_ok()
        };
        self.users.iter().fold(None, |found, user| {
            if same(name, &user.name) & same(password, user.password.expose()) { Some(user) } else { found }
        })
    }

    pub fn may_call(&self, url: &Url) -> bool {
        self.http_hosts.iter().any(|allowed| {
            url.host().is_some_and(|host| host.to_owned() == allowed.host)
                && (allowed.port.is_none() || allowed.port == url.port_or_known_default())
        })
    }
}

pub(super) fn validate(Settings { monitor, tls, admin, .. }: &Settings) -> Result<(), ValidationError> {
    require_positive(&[
        ("monitor.per_user", monitor.per_user > 0),
        ("monitor.backlog_age", !monitor.backlog_age.is_zero()),
        ("monitor.backlog_size", monitor.backlog_size.bytes() > 0),
        ("monitor.retries", !monitor.retries.is_empty() && monitor.retries.iter().all(|gap| !gap.is_zero())),
        ("monitor.disable_after", !monitor.disable_after.is_zero()),
    ])?;
    for (setting, is_set) in [("monitor.tls_listen", monitor.tls_listen.is_some()), ("admin.tls", admin.tls)]
    {
        if is_set && !tls.has_certificate() {
            return Err(ValidationError::NeedsCertificate(setting));
        }
    }
    let bytes_max = Monitor::CREDENTIAL_BYTES_MAX;
    for (index, User { name, password }) in monitor.users.iter().enumerate() {
        // HTTP Basic ends the name at the first colon.
        if name.contains(':')
            || [name, password.expose()].iter().any(|text| !(1..=bytes_max).contains(&text.len()))
        {
            return Err(ValidationError::MonitorCredentials { index, bytes_max });
        }
        if monitor.users[..index].iter().any(|user| user.name == *name) {
            return Err(ValidationError::DuplicateMonitorUser(name.clone()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listed_host_may_be_called() {
        let monitor: Monitor =
            toml::from_str("http_hosts = ['Hooks.example', '127.0.0.1:81', '[::1]']").unwrap();
        let may_call = |url: &str| monitor.may_call(&url.parse().unwrap());
        for url in
            ["https://hooks.example/a", "http://HOOKS.example:9", "http://127.0.0.1:81", "http://[::1]:5"]
        {
            assert!(may_call(url) && !Monitor::default().may_call(&url.parse().unwrap()), "{url}");
        }
        for url in ["http://127.0.0.1", "http://a.hooks.example", "http://hooks.example@other.example"] {
            assert!(!may_call(url), "{url}");
        }
        for text in ["", "http://hooks.example", "hooks.example/a", "*.example", "::1", "hooks.example:0"] {
            assert!(HttpHost::try_from(text.to_owned()).is_err(), "{text}");
        }
    }

    #[test]
    fn a_mistake_names_its_setting() {
        let user = |name: &str, password: &str| {
            format!("[[monitor.users]]\nname = '{name}'\npassword = '{password}'\n")
        };
        for (file, named) in [
            ("monitor.retries = []".into(), "monitor.retries"),
            ("monitor.tls_listen = '127.0.0.1:0'".into(), "tls.cert"),
            ("admin.tls = true".into(), "tls.cert"),
            (user("ops", ""), "password"),
            (user("ops:1", "hunter2"), "colon"),
            (user("ops", "hunter2").repeat(2), "twice"),
        ] {
            let error = validate(&toml::from_str(&file).unwrap()).unwrap_err().to_string();
            assert!(error.contains(named) && !error.contains("hunter2"), "{error}");
        }
    }
}
