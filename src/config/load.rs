//! Loads settings from their sources. From lowest to highest precedence: default, file, environment, flag.

use std::ffi::OsString;
use std::path::Path;

use super::assignments::{Assignments, RawValues};
use super::load_error::LoadError;
use super::origin::Origin;
use super::schema::Table;
use super::service_links::is_service_link;
use super::{Settings, file};

const PREFIX: &str = "ROUSE_";

/// The variable that names the settings file, and so is not a setting itself.
const FILE_VARIABLE: &str = "ROUSE_CONFIG";

/// Reads and validates the settings. `flags` pairs a dotted key with its value.
pub fn load(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Settings, LoadError> {
    load_with_raw_values(file, flags).map(|(settings, _)| settings)
}

pub(super) fn load_with_raw_values(
    file: Option<&Path>,
    flags: &[(&str, String)],
) -> Result<(Settings, RawValues), LoadError> {
    let name = file.map(Path::to_string_lossy).unwrap_or_default();
    let bytes = file.map(std::fs::read).transpose();
    let bytes = bytes.map_err(|error| LoadError::Unreadable { file: name.to_string(), error })?;
    merge(bytes.map(|bytes| (&*name, bytes)), std::env::vars_os(), flags)
}

#[cfg(any(test, fuzzing))]
pub fn load_bytes(file: &[u8]) -> Result<Settings, LoadError> {
    merge(Some(("rouse.toml", file.into())), std::iter::empty(), &[]).map(|(settings, _)| settings)
}

fn merge(
    file: Option<(&str, Vec<u8>)>,
    variables: impl Iterator<Item = (OsString, OsString)>,
    flags: &[(&str, String)],
) -> Result<(Settings, RawValues), LoadError> {
    let schema = Settings::schema();
    let mut assignments = Assignments::new(&schema);
    if let Some((name, bytes)) = file {
        file::read(name, bytes, &mut assignments)?;
    }
    for (name, value) in variables.filter(|(name, value)| name != FILE_VARIABLE && !value.is_empty()) {
        let name = name.to_string_lossy();
        let Some(key) = name.strip_prefix(PREFIX) else { continue };
        let value = value.to_str().ok_or_else(|| LoadError::VariableNotUtf8(name.to_string()))?;
        if is_service_link(key, value) {
            continue;
        }
        assignments.add_text(
            &key.to_lowercase().replace("__", "."),
            value,
            Origin::Variable(name.to_string()),
        )?;
    }
    for (key, value) in flags {
        assignments.add_text(key, value, Origin::Flag)?;
    }
    Ok((assignments.settings()?, assignments.raw_values()))
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::config::{NetworkId, Size, Span};

    pub fn from_file(text: &str) -> Result<Settings, LoadError> {
        from_all(text, &[], &[])
    }

    fn from_all(
        text: &str,
        variables: &[(&str, &str)],
        flags: &[(&str, String)],
    ) -> Result<Settings, LoadError> {
        let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
        merge(Some(("rouse.toml", text.into())), variables, flags).map(|(settings, _)| settings)
    }

    #[test]
    fn a_flag_beats_a_variable_beats_the_file() {
        let file = "shards = 1\ndata_dir = 'file'\n[limits]\nttl = '1h'\npayload = 100";
        let variables =
            [("ROUSE_SHARDS", "2"), ("ROUSE_DATA_DIR", "variable"), ("ROUSE_LIMITS__PAYLOAD", "2KiB")];
        let settings = from_all(file, &variables, &[("shards", "3".into())]).unwrap();
        assert_eq!(settings.shards, 3);
        assert_eq!(settings.data_dir, Path::new("variable"));
        assert_eq!(settings.limits.payload, Size::kibibytes(2));
        assert_eq!(settings.limits.ttl, Span::seconds(3600));
        assert_eq!(settings.limits.nesting, 64);
    }

    #[test]
    fn a_variable_holds_a_list_between_commas() {
        let secrets = format!("{},{}", "11".repeat(32), "22".repeat(32));
        let settings = from_all("next_secret = ''", &[("ROUSE_SECRETS", &secrets)], &[]).unwrap();
        assert_eq!(settings.secrets.iter().map(|key| key.0[0]).collect::<Vec<_>>(), [0x11, 0x22]);
        assert!(settings.next_secret.is_none());
    }

    #[test]
    fn network_codes_are_strings_or_numbers() {
        for mnc in ["'07'", "'7'", "7"] {
            let file = format!("[[wakeup.networks]]\nmcc = 214\nmnc = {mnc}\nranges = ['127.0.0.0/8']");
            let network = &from_file(&file).unwrap().wakeup.networks[0];
            let id = NetworkId::mobile("214", "007").unwrap();
            assert!(network.reaches(&id, "127.0.0.9:5000".parse().unwrap()));
            assert!(!network.reaches(&id, "[::1]:5000".parse().unwrap()));
        }
    }

    #[test]
    fn an_error_names_the_setting_and_hides_secrets() {
        for (file, named) in [
            ("lisen = 'x'", "unknown setting `lisen`"),
            ("listen = 'hunter2'", "listen"),
            ("secrets = ['hunter2']", "secrets"),
            ("store = 'redis://:hunter2@localhost/x'", "store"),
            ("public_url = 'https://me:hunter2@localhost'", "public_url"),
            ("admin = 'hunter2'", "admin"),
            ("[limits]\nsilence = 'long'", "limits.silence"),
            ("[limits]\npayload = 0", "limits.payload"),
            ("[tls]\nlisten = '127.0.0.1:1'", "tls.cert"),
            ("[[wakeup.networks]]\nmcc = 1\nmnc = 1", "ranges"),
            ("[[wakeup.networks]]\nproxy = 'https://me:hunter2@localhost'", "proxy"),
            ("[[wakeup.networks]]\nnetid = 'a'\nranges = '::1'\ntoken = 'hunter2'", "set proxy"),
            ("[[wakeup.networks]]\nnetid = 'a'\nranges = '::1'\nproxy = 'http://a'\nca = 'a'", "https"),
        ] {
            let error = from_file(file).unwrap_err().to_string();
            assert!(error.contains(named) && !error.contains("hunter2") && !error.contains('\n'), "{error}");
        }
    }

    #[test]
    fn a_value_reads_the_same_however_it_is_written() {
        let read = |text| format!("{:?}", from_file(text).unwrap());
        let clean =
            read("shards = 16\nudp_push.multicast.enabled = false\nlimits = { ttl = 1000, payload = 2048 }");
        for text in [
            "shards = '16'\nudp_push.multicast.enabled = 'false'\nlimits = { ttl = '1000', payload = '2048' }",
            "shards = ' 16 '\nudp_push.multicast.enabled = ' FALSE'\nlimits = { ttl = 1e3, payload = '2 KiB' }",
            "shards = 16\r[limits]\rttl = 1000\rpayload = 2048\r",
            "\u{feff}shards = 0x10\r\n[limits]\r\nttl = 1_000\r\npayload = 2_048\r\n",
        ] {
            assert_eq!(read(text), clean, "{text}");
        }
    }

    #[test]
    fn a_mistake_is_reported_with_its_line_and_cure() {
        for (line, cure) in [
            ("shards = 1.5", "whole number"),
            ("shards = true", "whole number"),
            ("shards = -1", "whole number"),
            ("shards = 70000", "too large"),
            ("shards = 2000", "1024 at most"),
            ("wakeup.network_rate = '1,000'", "whole number"),
            ("admin.tls = 2", "true or false"),
            ("io = 'kqueue'", "epoll"),
            ("token_key = false", "quotes"),
            ("token_key = 0x10", "quotes"),
            ("token_key = “a”", "curly quotes"),
            ("data_dir = ['a']", "one value"),
            ("'tls.cert' = 'a'", "without quotes"),
            ("limits.ttl = '5M'", "months"),
            ("limits.payload = '4.096'", "whole number of bytes"),
            ("limits.payload = 0", "more than 0"),
            ("tls.public_url = 'a'", "`public_url`, above the first table"),
            ("wakeup.retries = ['1s', 'soon']", "length of time"),
            ("mnc = 07", "put the value in quotes"),
            ("wakeup.networks = [{ mcc = 214, mnc = 07 }]", "put the value in quotes"),
            ("tls.listen = 127.0.0.1:443", "put the value in quotes"),
            ("tls.listen = [::]:443", "put the value in quotes"),
            ("limits.ttl = 10s # short", "put the value in quotes"),
            ("token_key =", "has no value"),
            ("token_key = \"abc", "closing quote"),
            ("admin.tls = True", "true or false"),
            ("data_dir = \"C:\\Users\"", "single quotes"),
            ("shards: 1", "key = value"),
            ("; a comment", "starts with #"),
            ("{\"shards\": 1}", "not JSON"),
            ("```toml", "Markdown"),
            ("port = 80", "`listen`"),
            ("tls.port = 443", "`tls.listen`"),
            ("tls.listen = 443", "\"0.0.0.0:443\""),
            ("relay.listen = ['127.0.0.1:1', ':2']", "\"0.0.0.0:2\""),
            ("[[tls]]", "as [tls]"),
            ("[gcm.senders]", "[[gcm.senders]]"),
            ("[[gcm.senders]]", "gcm.senders[0].id"),
            ("[[monitor.users]]", "password"),
            ("[[wakeup.networks]]", "netid"),
            ("listen = '127.0.0.1:2'", "duplicate"),
        ] {
            let error =
                from_file(&format!("listen = '127.0.0.1:1'\r\n\r\n{line}\r\n")).unwrap_err().to_string();
            assert!(error.starts_with("rouse.toml: line 3: ") && error.contains(cure), "{line}: {error}");
        }
        let error =
            from_file("[[wakeup.networks]]\nnetid = 'a'\nranges = ['::1', 'b']").unwrap_err().to_string();
        assert!(error.starts_with("rouse.toml: line 3: wakeup.networks[0].ranges: "), "{error}");
    }

    #[test]
    fn a_mistake_names_the_source_that_won() {
        let error = from_all("shards = 1", &[("ROUSE_SHARDS", "2000")], &[]).unwrap_err().to_string();
        assert!(error.starts_with("ROUSE_SHARDS: "), "{error}");
        let error = from_all("", &[("ROUSE_TLS_CERT", "a")], &[]).unwrap_err().to_string();
        assert!(error.ends_with("did you mean ROUSE_TLS__CERT?"), "{error}");
    }

    #[test]
    fn no_setting_repeats_a_secret_that_was_put_in_it() {
        for key in Settings::schema().keys() {
            if let Err(error) = from_all("", &[], &[(&key, "hunter2".into())]) {
                assert!(!error.to_string().contains("hunter2"), "{error}");
            }
        }
    }
}
