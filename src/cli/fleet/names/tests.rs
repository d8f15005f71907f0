use clap::Parser;
use proptest::prelude::*;

use super::*;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    layout: Layout,
}

fn names(file: impl AsRef<[u8]>, flags: &str) -> Result<Vec<String>> {
    let Arguments { layout } = Arguments::parse_from(["enrol"].into_iter().chain(flags.split_whitespace()));
    Ok(read(file.as_ref(), &layout)?.names.into_iter().map(|name| name.text).collect())
}

#[test]
fn every_encoding_and_line_ending_gives_the_same_names() {
    for ending in ["\n", "\r\n", "\r"] {
        let text = format!("name{ending}007{ending}Café €1");
        let marked = format!("\u{feff}{text}");
        for file in [
            text.clone().into_bytes(),
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        ] {
            assert_eq!(names(file, "").unwrap(), ["007", "Café €1"]);
        }
    }
}

#[test]
fn every_layout_gives_the_same_names() {
    for (file, flags) in [
        ("007\nT-2", ""),
        ("\n  007\u{a0}\n\n \t\n\u{feff}T-2\n\n", ""),
        ("\"007\"\n\"T-2\"\n", ""),
        ("=\"007\"\n\"=\"\"T-2\"\"\"\n", ""),
        (",007,,\n,,,\n,T-2,,\n", ""),
        ("Serial No.\n007\nT-2\n", ""),
        ("site;serial;price\nA, east;007;1,50\nB;T-2;2,50\n", ""),
        ("site\tName\nA\t007\nB\tT-2\n", ""),
        ("site|name\nA|007\nB|T-2\n", ""),
        ("site, name\nA, \"007\"\nB, T-2\n", ""),
        ("sep=:\nsite:name\nA:007\nB:T-2\n", ""),
        ("Delivery 12,\n\nname,note\n007,\"two\nlines\"\nT-2\n", ""),
        ("name,serial\nAnn,007\nBob,T-2\n", "--column Serial"),
        ("name,serial\nAnn,007\nBob,T-2\n", "--column 2"),
        ("A,007\nB,T-2\n", "--column 2"),
        ("Lieferung 12\nNummer\n007\nT-2\n", "--column nummer"),
        ("Nummer\n007\nT-2\n", "--header"),
    ] {
        let found = names(file, flags).unwrap_or_else(|error| panic!("{file:?}: {error}"));
        assert_eq!(found, ["007", "T-2"], "{file:?}");
    }
}

#[test]
fn flags_make_names_of_what_looks_like_a_heading_or_like_columns() {
    assert_eq!(names("name\nT-1", "--no-header").unwrap(), ["name", "T-1"]);
    assert_eq!(names("\"Lobby, east\n'=a;b", "--separator none").unwrap(), ["\"Lobby, east", "'=a;b"]);
    assert_eq!(names("a;b\n\"c,d\"", "--separator ,").unwrap(), ["a;b", "c,d"]);
}

#[test]
fn a_file_that_is_wrong_or_ambiguous_is_refused_with_the_line() {
    let long = format!("T-1\n{}1", "é".repeat(128));
    for (file, flags, error) in [
        ("", "", "no names"),
        ("name,code\n\n", "", "no names"),
        ("PK\x03\x04\x14\0", "", "save it as CSV"),
        ("T-1\r\r\rT-2\rT-1\r", "", "line 5: \"T-1\" is on line 1 too"),
        ("sep=;\r\nname;note\r\nT-1;\"a\r\nb\"\r\n\r\nT-1;c", "", "line 6: \"T-1\" is on line 3 too"),
        ("T-1\nT-1\nT-1", "", "(the first of 2 bad lines)"),
        ("T-1\nT\x1b2", "", "line 2: \"T\\u{1b}2\" has a line break or another control character"),
        (&long, "", "has 257 bytes"),
        ("imei\n3,56938E+14;", "", "line 2: \"3,56938E+14\" is a number that a spreadsheet has rounded"),
        ("name,site\nT-1,A\n,B", "", "line 3: no name in column 1"),
        ("name,site\nT-1,\"A\nT-2,B", "", "line 2: a quote is never closed"),
        ("name,site\nT-1,A\nname,site\nT-2,B", "", "line 3: the header again"),
        ("name,site,price\nT-1,A,5\nTotal,,5", "", "line 3: \"Total\" looks like the end of the table"),
        ("T-1\nHall 2, east", "", "line 2: more cells"),
        (
            "T-1,A\nT-2,B",
            "",
            "line 1: several columns that may have the names; choose with --column from 1 \"T-1\", 2 \"A\"",
        ),
        ("name,serial\nAnn,007", "", "line 1: several columns"),
        ("name,site\nT-1,A", "--column serial", "line 1: no heading \"serial\""),
        ("name,site\nT-1,A", "--column 3", "line 1: no column 3"),
        ("Nummer\n007\nT-2", "", "line 1: \"Nummer\" looks like a heading"),
        ("Delivery 12\nserial\n007", "", "line 2: \"serial\" looks like a heading"),
    ] {
        let message = names(file, flags).unwrap_err().to_string();
        assert!(message.contains(error), "{file:?}: {message}");
    }
}

proptest! {
    #[test]
    fn the_codes_file_is_read_back(written in prop::collection::btree_set("[-=+@＝'\",;|é0 a]{0,6}[\"'a=]", 1..8)) {
        let written = Vec::from_iter(written.into_iter().filter(|name| name_problem(name).is_none()).chain(["name".into()]));
        let mut file = String::from("name,code,expires_at\n");
        for name in &written {
            cells::push_csv_row(&mut file, &[name, "code", "2030-01-01T00:00:00Z"]);
        }
        prop_assert_eq!(names(file, "").unwrap(), written);
    }
}
