//! Gathers settings from their sources. From weakest to strongest: default, file, environment, flag.

use std::path::Path;

use config::{Config, ConfigError, Environment, File, FileFormat};

use super::Settings;

const PREFIX: &str = "ROUSE_";

/// The variable that names the settings file, and so is not a setting itself.
const FILE_VARIABLE: &str = "ROUSE_CONFIG";

/// Reads the settings. `flags` pairs a dotted key with its value. The error is one line.
pub fn load(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Settings, String> {
    let text = match file {
        Some(path) => read(path).map_err(|cause| format!("{}: {cause}", path.display()))?,
        None => String::new(),
    };
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .filter(|(name, _)| name.starts_with(PREFIX) && name != FILE_VARIABLE);
    merge(&text, variables.collect(), flags)
}

fn read(path: &Path) -> Result<String, String> {
    let text = decode(std::fs::read(path).map_err(|error| error.to_string())?)?;
    // The parser's own message quotes the line, which may hold a secret.
    match text.parse::<toml::Table>() {
        Ok(_) => Ok(text),
        Err(error) => {
            let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            let has_no_break_space = text.lines().nth(line - 1).is_some_and(|line| line.contains('\u{a0}'));
            let hint =
                if has_no_break_space { "; the line has a no-break space, so type it again" } else { "" };
            Err(format!("line {line}: {}{hint}", error.message().trim().replace('\n', "; ")))
        }
    }
}

/// Takes UTF-8, or UTF-16 behind a byte-order mark, as Windows editors save it.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).ok_or_else(|| "not valid UTF-16; save it as UTF-8".to_owned())
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) if !text.contains('\0') => Ok(text.to_owned()),
            Ok(_) => Err("holds NUL bytes, like UTF-16 with no byte-order mark; save it as UTF-8".into()),
            Err(error) => {
                Err(format!("line {}: not UTF-8; save it as UTF-8", line_at(rest, error.valid_up_to())))
            }
        },
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

fn merge(
    file: &str,
    variables: config::Map<String, String>,
    flags: &[(&str, String)],
) -> Result<Settings, String> {
    let environment = Environment::with_prefix("ROUSE").prefix_separator("_").separator("__");
    let mut sources = Config::builder()
        .add_source(File::from_str(file, FileFormat::Toml))
        .add_source(environment.ignore_empty(true).source(Some(variables)));
    for (key, value) in flags {
        sources = sources.set_override(*key, value.as_str()).map_err(explain)?;
    }
    let settings: Settings = sources.build().and_then(Config::try_deserialize).map_err(explain)?;
    settings.validate().map(|()| settings)
}

fn explain(error: ConfigError) -> String {
    let cause = match error {
        ConfigError::At { error, key: Some(key), .. } => format!("{key}: {error}"),
        ConfigError::Type { key: Some(key), expected, .. } => format!("{key}: expected {expected}"),
        other => other.to_string(),
    };
    // serde quotes a value of the wrong type, which may be a misplaced secret.
    match (cause.split_once("invalid type: "), cause.rsplit_once(", expected ")) {
        (Some((key, _)), Some((_, expected))) if expected.starts_with("struct") => {
            format!("{key}expected a table")
        }
        (Some((key, _)), Some((_, expected))) => format!("{key}expected {expected}"),
        _ => cause.replace("unknown field", "unknown setting"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{NetworkId, Size, Span};

    fn from_file(text: &str) -> Result<Settings, String> {
        merge(text, config::Map::new(), &[])
    }

    #[test]
    fn a_flag_beats_a_variable_beats_the_file() {
        let file = "shards = 1\ndata_dir = 'file'\n[limits]\nttl = '1h'\npayload = 100";
        let variables =
            [("ROUSE_SHARDS", "2"), ("ROUSE_DATA_DIR", "variable"), ("ROUSE_LIMITS__PAYLOAD", "2KiB")];
        let variables = variables.map(|(name, value)| (name.to_owned(), value.to_owned()));
        let settings = merge(file, variables.into(), &[("shards", "3".into())]).unwrap();
        assert_eq!(settings.shards, 3);
        assert_eq!(settings.data_dir, Path::new("variable"));
        assert_eq!(settings.limits.payload, Size::kibibytes(2));
        assert_eq!(settings.limits.ttl, Span::seconds(3600));
        assert_eq!(settings.limits.nesting, 64);
    }

    #[test]
    fn a_variable_holds_a_list_between_commas() {
        let variables = [("ROUSE_SECRETS".to_owned(), format!("{},{}", "11".repeat(32), "22".repeat(32)))];
        let settings = merge("next_secret = ''", variables.into(), &[]).unwrap();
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
            let error = from_file(file).unwrap_err();
            assert!(error.contains(named) && !error.contains("hunter2") && !error.contains('\n'), "{error}");
        }
    }

    #[test]
    fn byte_order_marks_are_read() {
        let text = "data_dir = 'café'\r\n";
        let marked = format!("\u{feff}{text}");
        let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, marked.into_bytes()] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
        assert!(decode(b"\n'caf\xe9'".to_vec()).unwrap_err().starts_with("line 2"));
    }
}
