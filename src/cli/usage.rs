//! Suggests what to type after common mistakes, for which clap would suggest nothing or the wrong command.

use clap::error::{ContextKind, ContextValue, Error, ErrorKind};

use super::client::redact_key;

/// The commands that have subcommands.
const GROUPS: [&str; 2] = ["store", "fleet"];

const DAEMONS: [&str; 3] = ["serve", "relay", "wakeup-proxy"];

/// Returns a line to print instead of clap's message, if there is a better one. `arguments` excludes the program's
/// name.
pub fn explain(error: &Error, arguments: &[String]) -> Option<String> {
    let context = |kind| match error.get(kind)? {
        ContextValue::String(text) => Some(text.as_str()),
        _ => None,
    };
    // clap would quote the argument that it rejects, which may hold an enrolment key.
    let quoted_kinds = [ContextKind::InvalidValue, ContextKind::InvalidArg, ContextKind::InvalidSubcommand];
    if let Some(word) = quoted_kinds.into_iter().filter_map(context).find(|word| word.contains("/e/")) {
        return Some(format!(
            "cannot use `{}` there; type `rouse device https://HOST/e/KEY`",
            redact_key(word)
        ));
    }
    match error.kind() {
        ErrorKind::InvalidSubcommand => {
            if arguments.iter().any(|argument| GROUPS.contains(&argument.as_str())) {
                return None;
            }
            let word = context(ContextKind::InvalidSubcommand)?;
            Some(format!("there is no command `{word}`; {}", hint_for_command(word)?))
        }
        ErrorKind::UnknownArgument => {
            let word = context(ContextKind::InvalidArg)?;
            let daemon = arguments.iter().find(|argument| DAEMONS.contains(&argument.as_str()))?;
            Some(format!("`rouse {daemon}` {}", hint_for_argument(word, daemon)?))
        }
        _ => None,
    }
}

fn hint_for_command(word: &str) -> Option<String> {
    let cure = match word {
        "start" | "run" | "up" | "daemon" => "type `rouse serve`",
        "stop" | "down" => "send the server SIGTERM, as `systemctl stop rouse` does",
        "restart" => "type `systemctl restart rouse`, or stop the server and run `rouse serve`",
        "reload" => "send the server SIGHUP, as `systemctl reload rouse` does",
        "status" | "health" => "type `curl http://127.0.0.1:8081/readyz`",
        "check" | "validate" | "test" => "type `rouse config --check FILE`",
        "version" => "type `rouse --version`",
        "enrol" | "enroll" | "ban" | "unban" => return Some(format!("type `rouse fleet {word}`")),
        _ if is_file(word) => return Some(format!("type `rouse serve --config {word}`")),
        _ => return None,
    };
    Some(cure.into())
}

fn hint_for_argument(word: &str, daemon: &str) -> Option<String> {
    Some(match word {
        "--port" | "-p" | "--host" | "--bind" | "--address" | "--addr" => {
            format!("has no {word}; give the address and the port together, as in `--listen 127.0.0.1:9080`")
        }
        "--check" | "--test" | "-t" => {
            format!("has no {word}; type `rouse config --check FILE --for {daemon}`")
        }
        _ if word.starts_with('-') => return None,
        _ if word.contains('=') => "takes a setting behind a flag; type `--set KEY=VALUE`".into(),
        _ if is_file(word) => format!("takes its file behind a flag; type `rouse {daemon} --config {word}`"),
        _ if word.rsplit(':').next()?.parse::<u16>().is_ok() => {
            "takes its address behind a flag, as in `--listen 127.0.0.1:9080`".into()
        }
        _ => return None,
    })
}

fn is_file(word: &str) -> bool {
    word.ends_with(".toml") || std::path::Path::new(word).is_file()
}
