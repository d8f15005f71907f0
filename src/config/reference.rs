//! Renders what `rouse config` prints: every setting with its help and default, as a settings file.

use super::Settings;
use super::schema::{Schema, Setting, Shape, Table};

const WIDTH: usize = 100;

const PREFACE: &str = "Every setting of rouse, at its default. A key or a table that directly follows a # is an \
    example, and is not set. Times are written like \"500ms\", \"10s\" or \"60d\", and sizes like 4096 or \"64MiB\". \
    The environment variable ROUSE_TLS__CERT overrides `cert` under [tls], and the flag `--set tls.cert=FILE` \
    overrides both.";

/// Example values for settings that have no default. Any other such setting is shown with an empty value.
const EXAMPLES: [(&str, &str); 25] = [
    ("public_url", r#""https://push.example.com""#),
    ("tls.listen", r#""[::]:443""#),
    ("tls.cert", r#""/etc/rouse/fullchain.pem""#),
    ("tls.key", r#""/etc/rouse/key.pem""#),
    ("admin.listen", r#""127.0.0.1:8081""#),
    ("wakeup.networks.mcc", r#""214""#),
    ("wakeup.networks.mnc", r#""07""#),
    ("wakeup.networks.ranges", r#"["10.0.0.0/8"]"#),
    ("wakeup.networks.proxy", r#""https://wakeup.carrier.example""#),
    ("wakeup_proxy.listen", r#""127.0.0.1:9000""#),
    ("wakeup_proxy.tls_listen", r#""[::]:9443""#),
    ("wakeup_proxy.offline_file", r#""/var/lib/rouse/offline""#),
    ("channel.node", r#""push-1""#),
    ("access.services", r#"["NOTIFY", "WEBPUSH", "GCM"]"#),
    ("fleets.name", r#""terminals""#),
    ("fleets.services", r#"["GCM"]"#),
    ("gcm.xmpp_listen", r#""[::]:5235""#),
    ("gcm.senders.id", r#""123""#),
    ("gcm.senders.api_key", r#""""#),
    ("udp_push.listen", r#""0.0.0.0:44335""#),
    ("monitor.listen", r#""127.0.0.1:3200""#),
    ("monitor.tls_listen", r#""[::]:3201""#),
    ("monitor.users.name", r#""ops""#),
    ("monitor.users.password", r#""""#),
    ("drain.delay", r#""5s""#),
];

/// TOML that loads to exactly the defaults.
pub fn reference() -> String {
    comment(PREFACE) + &table(&Settings::schema(), "", "")
}

/// Renders one table. `mark` starts each line of TOML, and is `#` inside an example.
fn table(schema: &Schema, prefix: &str, mark: &str) -> String {
    // In TOML, a table's values all come before the tables inside it.
    let (mut values, mut tables) = (String::new(), String::new());
    for Setting { name, help, shape } in &schema.settings {
        let key = format!("{prefix}{name}");
        let (inner, header, mark) = match shape {
            Shape::Table(inner) => (inner, format!("[{key}]"), mark),
            Shape::Tables(inner) => (inner, format!("[[{key}]]"), "#"),
            Shape::Value(_, default) => {
                let example = EXAMPLES.iter().find(|(of, _)| *of == key).map(|(_, example)| *example);
                let mark = if default.is_some() && example.is_none() { mark } else { "#" };
                let value = example.or(default.as_deref()).unwrap_or("\"\"");
                values += &format!("\n{}{mark}{name} = {value}\n", comment(help));
                continue;
            }
        };
        let help = comment(if help.is_empty() { inner.help } else { help });
        tables += &format!("\n\n{help}{mark}{header}\n{}", table(inner, &format!("{key}."), mark));
    }
    values + &tables
}

fn comment(text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(format!("# {word}")),
        }
    }
    lines.into_iter().map(|line| line + "\n").collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::config::load::tests::from_file;

    /// The key of every setting that holds a value, without array indexes.
    fn settings() -> Vec<String> {
        let schema = Settings::schema();
        let is_value = |key: &String| matches!(schema.find(key).unwrap().shape, Shape::Value(..));
        schema.keys().into_iter().filter(is_value).map(|key| key.replace("[0]", "")).collect()
    }

    #[test]
    fn the_reference_loads_to_exactly_the_defaults() {
        assert_eq!(format!("{:#?}", from_file(&reference()).unwrap()), format!("{:#?}", Settings::default()));
    }

    #[test]
    fn the_examples_load_once_their_secrets_are_filled_in() {
        let text = reference().replace("#api_key = \"", "#api_key = \"a");
        let text = text.replace("#password = \"", "#password = \"a");
        let lines = text.lines().filter(|line| !line.starts_with("# ") && !line.ends_with("\"\""));
        let text = lines.map(|line| line.trim_start_matches('#')).collect::<Vec<_>>().join("\n");
        let Settings { wakeup, gcm, monitor, .. } = from_file(&text).unwrap();
        assert_eq!([wakeup.networks.len(), gcm.senders.len(), monitor.users.len()], [1; 3]);
        let settings = settings();
        assert!(EXAMPLES.iter().all(|(key, _)| settings.iter().any(|known| known == key)));
    }

    #[test]
    fn every_line_of_the_reference_has_its_help_above() {
        let text = reference();
        for [above, line] in text.lines().collect::<Vec<_>>().array_windows() {
            assert!(line.is_empty() || line.starts_with("# ") || above.starts_with("# "), "{line}");
        }
    }

    /// A page must name the setting's full key, or both its table and its name.
    #[test]
    fn every_setting_is_in_the_manual() {
        let paths = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
        let paths = paths.map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
        let pages: Vec<_> = paths.filter_map(|path| fs::read_to_string(path).ok()).collect();
        let is_in = |page: &str, key: &str| {
            let has =
                |table: &str| page.contains(&format!("[{table}]")) || page.contains(&format!("`{table}`"));
            let mut splits = key.match_indices('.').map(|(at, _)| (&key[..at], &key[at + 1..]));
            page.contains(&format!("`{key}`"))
                || splits.any(|(table, name)| has(table) && page.contains(&format!("`{name}`")))
        };
        let mut missing = settings();
        missing.retain(|key| !pages.iter().any(|page| is_in(page, key)));
        assert!(missing.is_empty(), "no page of docs/ has {missing:?}");
    }
}
