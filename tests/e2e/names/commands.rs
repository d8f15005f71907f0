//! Commands, their flags, and each flag's variable and choices, as the help gives them.

use std::collections::BTreeSet;

use super::{List, output_of};

/// Adds the names of the command that `words` make, and of those under it.
fn collect(words: &[&str], found: &mut BTreeSet<String>) {
    let command = [&["rouse"], words].concat().join(" ");
    let help = output_of(&[words, &["-h"]].concat()).unwrap();
    let mut heading = "";
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim_start) else {
            heading = line;
            continue;
        };
        let (usage, meaning) = entry.split_once("  ").unwrap_or((entry, ""));
        if heading == "Commands:" {
            if usage != "help" {
                collect(&[words, &[usage]].concat(), found);
            }
            continue;
        }
        // A positional argument has no flag, but may have choices.
        let flags = Vec::from_iter(usage.split([',', ' ']).filter(|word| word.starts_with('-')));
        let argument = flags.last().map_or(command.clone(), |long| format!("{command} {long}"));
        for flag in flags.into_iter().chain(annotation(meaning, "alias")) {
            found.insert(format!("{command} {flag}"));
        }
        for choice in annotation(meaning, "possible values") {
            found.insert(format!("{argument} {choice}"));
        }
        for variable in annotation(meaning, "env") {
            found.insert(format!("{argument} ${}", variable.trim_end_matches('=')));
        }
    }
    found.insert(command);
}

/// The items of a bracket such as `[possible values: a, b]`, whose label starts with `label`.
fn annotation<'a>(meaning: &'a str, label: &str) -> Vec<&'a str> {
    let Some((_, rest)) = meaning.split_once(&format!("[{label}")) else { return Vec::new() };
    let items = rest.split_once(": ").unwrap().1.split_once(']').unwrap().0;
    items.split(", ").collect()
}

#[test]
fn every_command_and_flag_keeps_its_name() {
    let (list, mut found) = (List::read("commands.txt"), BTreeSet::new());
    collect(&[], &mut found);
    // The help leaves out hidden flags and aliases. One that is still known may come before `--help`.
    for name in list.names.difference(&found.clone()).filter(|name| !name.contains('$')) {
        let words = Vec::from_iter(name.split(' ').skip(1).chain(["--help"]));
        let is_flag = words[words.len() - 2].starts_with('-');
        // An alias of a command has its own usage line. Any other word could pass for a positional argument.
        let help_without = output_of(&[&words[..words.len() - 2], &["--help"]].concat());
        if output_of(&words).is_some_and(|help| is_flag || Some(help) != help_without) {
            found.insert(name.clone());
        }
    }
    list.check(&found);
}
