//! Monitors' settings, and the rules for them.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;
use url::{Host, Url};

use super::{List, Secret, Settings, Size, Span};

settings! {
    /// Streams of events for operators and applications.
    Monitor {
        /// Where consumers connect. Off until set.
        listen: Option<SocketAddr> = None,
        /// The same behind TLS, with `tls.cert` and `tls.key`.
        tls_listen: Option<SocketAddr> = None,
        /// Who may make monitors and read them.
        users: Vec<User> = Vec::new(),
        /// The monitors that one user may have.
        per_user: usize = 100,
        /// How long an event waits for its consumer.
        backlog_age: Span = Span::days(2),
        /// The events that may wait for one monitor. Past it the oldest are dropped.
        backlog_size: Size = Size::mebibytes(256),
        /// What HTTP monitors may call, each as `host` or `host:port`. With none, no call is ever made.
        http_hosts: List<HttpHost> = List::default(),
        /// The certificate authority of those hosts, in PEM. Left out, the system's are trusted.
        ca: Option<PathBuf> = None,
        /// The gaps between an HTTP monitor's tries. The last one repeats.
        retries: List<Span> = [1, 2, 4, 8, 15, 30, 60, 120, 240, 480, 960].map(Span::seconds).into(),
        /// How long an HTTP monitor may fail before it is disabled.
        disable_after: Span = Span::days(1),
    }
}

settings! {
    /// One `[[monitor.users]]` table.
    User {
        /// What the user signs in as, with no colon.
        name: String = String::new(),
        /// The user's password. Required.
        password: Secret = Secret::default(),
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct HttpHost {
    host: Host,
    /// Left out, any will do.
    port: Option<u16>,
}

impl TryFrom<String> for HttpHost {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let read = |text: &str| {
            let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
                Some((host, port)) => (host, Some(port.parse().ok().filter(|port| *port > 0)?)),
                None => (text, None),
            };
            Host::parse(host).ok().filter(|_| !host.contains('*')).map(|host| Self { host, port })
        };
        read(text.trim()).ok_or("write a host or host:port, with no scheme, path or wildcard")
    }
}

impl Monitor {
    /// For a name, and for a password.
    pub const CREDENTIAL_BYTES_MAX: usize = 1024;

    /// Takes as long whichever of the two is wrong.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&User> {
        // Digests, so that the time does not tell the lengths either.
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

pub(super) fn validate(Settings { monitor, tls, admin, .. }: &Settings) -> Result<(), String> {
    let positive = [
        ("per_user", monitor.per_user > 0),
        ("backlog_age", !monitor.backlog_age.is_zero()),
        ("backlog_size", monitor.backlog_size.bytes() > 0),
        ("retries", !monitor.retries.is_empty() && monitor.retries.iter().all(|gap| !gap.is_zero())),
        ("disable_after", !monitor.disable_after.is_zero()),
    ];
    if let Some((name, _)) = positive.iter().find(|(_, holds)| !holds) {
        return Err(format!("monitor.{name} must be more than 0"));
    }
    for (setting, is_set) in [("monitor.tls_listen", monitor.tls_listen.is_some()), ("admin.tls", admin.tls)]
    {
        if is_set && (tls.cert.is_none() || tls.key.is_none()) {
            return Err(format!("{setting} needs a certificate: set tls.cert and tls.key to its PEM files"));
        }
    }
    let most = Monitor::CREDENTIAL_BYTES_MAX;
    for (index, User { name, password }) in monitor.users.iter().enumerate() {
        // HTTP Basic ends the name at the first colon.
        if name.contains(':')
            || [name, password.expose()].iter().any(|text| !(1..=most).contains(&text.len()))
        {
            return Err(format!(
                "monitor.users[{index}]: give it a name with no colon and a password, of 1 to {most} bytes each"
            ));
        }
        if monitor.users[..index].iter().any(|user| user.name == *name) {
            return Err(format!("monitor.users lists {name:?} twice; remove one"));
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
            let error = validate(&toml::from_str(&file).unwrap()).unwrap_err();
            assert!(error.contains(named) && !error.contains("hunter2"), "{error}");
        }
    }
}
