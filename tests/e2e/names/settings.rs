//! Settings, as `rouse config` prints them.

use std::collections::BTreeSet;

use super::{List, output_of};

#[test]
fn every_setting_keeps_its_name() {
    let reference = output_of(&["config"]).unwrap();
    let (mut found, mut prefix) = (BTreeSet::new(), String::new());
    // Prose has a space after its `#`, and an example has none.
    for line in reference.lines().filter(|line| !line.starts_with("# ")) {
        let line = line.trim_start_matches('#');
        if line.starts_with('[') {
            prefix = format!("{}.", line.trim_matches(['[', ']']));
        } else if let Some((key, _)) = line.split_once(" = ") {
            found.insert(format!("{prefix}{key}"));
        }
    }
    List::read("settings.txt").check(&found);
}
