//! Reads the C interface's options, which are text.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Config, Error, Network};

pub fn read(url: &str, options: &[(&str, &str)]) -> Result<Config, Error> {
    let (mut config, mut single) = (Config::new(url)?, BTreeMap::new());
    for &(name, value) in options {
        let (first, second) =
            value.split_once(' ').map_or((value, None), |(first, second)| (first, Some(second)));
        config = match name {
            "topic" => config.topic(value),
            "service" => config.service(value),
            "notify" => config.notify(first, second),
            "web_push" => config.web_push(first, second),
            _ => {
                if single.insert(name, value).is_some() {
                    return Err(invalid(name, "is given twice"));
                }
                config
            }
        };
    }
    let mut take = |name| single.remove(name);
    match (take("sender"), take("app")) {
        (Some(sender), Some(app)) => config = config.gcm(sender, app),
        (None, None) => {}
        _ => return Err(invalid("sender", "and app go together")),
    }
    let address = take("wake").map(|text| text.parse().map_err(|_| invalid("wake", "is like 0.0.0.0:5000")));
    match (address.transpose()?, take("mcc"), take("mnc"), take("netid")) {
        (Some(address), Some(mcc), Some(mnc), None) => {
            config = config.sleep(address, Network::Mobile(mcc.into(), mnc.into()))
        }
        (Some(address), None, None, Some(netid)) => {
            config = config.sleep(address, Network::Named(netid.into()))
        }
        (None, None, None, None) => {}
        _ => return Err(invalid("wake", "goes with mcc and mnc, or with netid")),
    }
    match take("wake_protocol") {
        Some("tcp") => config = config.wake_by_tcp(),
        Some("udp") | None => {}
        Some(_) => return Err(invalid("wake_protocol", "is udp or tcp")),
    }
    match (take("cert"), take("key")) {
        (Some(chain), Some(key)) => config = config.certificate_files(chain, key),
        (None, None) => {}
        _ => return Err(invalid("cert", "and key go together")),
    }
    config.ca_file = take("ca").map(Into::into);
    let (shortest, longest) = &mut config.heartbeat;
    for (name, time) in
        [("heartbeat_min", shortest), ("heartbeat_max", longest), ("check_in", &mut config.check_in)]
    {
        if let Some(text) = take(name) {
            *time =
                Duration::from_secs(text.parse().map_err(|_| invalid(name, "is a whole number of seconds"))?);
        }
    }
    match single.into_keys().next() {
        Some(name) => Err(invalid(name, "is not known")),
        None => Ok(config),
    }
}

fn invalid(name: &str, problem: &str) -> Error {
    Error::Invalid(format!("the option {name} {problem}"))
}
