//! The flags of `rehearse`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::value_parser;
use ipnet::IpNet;
use url::Url;

use crate::control::Dialect;
use crate::options::{MessageOptions, Setup, fraction, range, url};
use crate::wake_network::{TEST_MCC, TEST_MNC};

/// Flags that all scenarios have, and that mean nothing here.
const UNUSED_FLAGS: [&str; 9] =
    ["dialect", "named", "token_key", "server", "tls", "shards", "io", "set", "data_dir"];

#[derive(clap::Args)]
#[command(mut_arg("target", |target| target.required(true)))]
#[command(mut_arg("devices", |devices| devices.default_value("1000")))]
#[command(mut_arg("senders", |senders| senders.help("Connections for topic changes and removals, up to 64")))]
#[command(mut_args(|flag| if UNUSED_FLAGS.contains(&flag.get_id().as_str()) { flag.hide(true) } else { flag }))]
pub struct Rehearse {
    /// The id of one of the server's gcm.senders
    #[arg(long, value_name = "ID", value_parser = identifier)]
    pub(super) sender: String,
    /// A file with that sender's api_key [default: $LOADTEST_API_KEY]
    #[arg(long, value_name = "FILE")]
    pub(super) api_key_file: Option<PathBuf>,
    /// Enrol in this fleet by codes from the admin port, in place of a shared key
    #[arg(long, value_name = "NAME", requires = "admin", value_parser = identifier)]
    pub(super) fleet: Option<String>,
    /// A file with a fleet's shared key [default: $LOADTEST_FLEET_KEY]
    #[arg(long, value_name = "FILE", conflicts_with = "fleet")]
    pub(super) fleet_key_file: Option<PathBuf>,
    /// The server's admin port, as in http://127.0.0.1:8081; without it the devices cannot be removed
    #[arg(long, value_name = "URL", value_parser = url)]
    pub(super) admin: Option<Url>,
    /// A file with the server's admin.token [default: $ROUSE_ADMIN__TOKEN]
    #[arg(long, value_name = "FILE", requires = "admin")]
    pub(super) admin_token_file: Option<PathBuf>,
    /// How many messages to send to the topic, each once the sleepers are asleep
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=20))]
    pub(super) messages: u32,

    /// The share of the devices that sleeps, and is woken by UDP
    #[arg(long, value_name = "FRACTION", default_value_t = 0.5, value_parser = fraction, help_heading = "Sleep")]
    asleep: f64,
    /// The mobile country code of one of the server's wakeup.networks
    #[arg(long, default_value = TEST_MCC, help_heading = "Sleep")]
    pub(super) mcc: String,
    /// Its mobile network code
    #[arg(long, default_value = TEST_MNC, help_heading = "Sleep")]
    pub(super) mnc: String,
    /// Its netid, in place of those codes
    #[arg(long, value_name = "NAME", conflicts_with_all = ["mcc", "mnc"], help_heading = "Sleep")]
    pub(super) netid: Option<String>,
    /// This host's addresses in that network [default: 127.128.0.0/9 for a server on loopback, else the address
    /// that reaches the server]
    #[arg(long, value_name = "RANGE", value_parser = range, help_heading = "Sleep")]
    pub(super) wake_range: Option<IpNet>,

    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    pub(super) mail: MessageOptions,
}

impl Rehearse {
    pub fn usage_error(&self) -> Option<&'static str> {
        let has_more_than_an_origin = |url: &Url| {
            url.path() != "/"
                || url.query().is_some()
                || !url.username().is_empty()
                || url.password().is_some()
        };
        if self.setup.dialect.is_some_and(|dialect| dialect != Dialect::Gcm) {
            Some("only GCM has topics; leave out --dialect")
        } else if self.setup.target.iter().chain(&self.admin).any(has_more_than_an_origin) {
            Some(
                "give --target and --admin only a scheme, host and port; a fleet's key goes in LOADTEST_FLEET_KEY",
            )
        } else {
            None
        }
    }

    /// How many devices sleep. Any share above 0 gives at least one.
    pub(super) fn sleepers(&self) -> u32 {
        let rounded = (f64::from(self.setup.devices) * self.asleep).round() as u32;
        rounded.max((self.asleep > 0.0).into())
    }
}

/// A name that needs no escape in JSON or in a path.
fn identifier(text: &str) -> Result<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    ensure!(!text.is_empty() && text.bytes().all(is_plain), "write only letters, digits and -_.");
    Ok(text.into())
}
