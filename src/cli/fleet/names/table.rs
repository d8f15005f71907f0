//! Turns a text or CSV file into rows of cells.

use std::borrow::Cow;

use anyhow::{Result, bail};
use encoding_rs::{UTF_8, WINDOWS_1252};

use crate::cli::fleet::cells;

/// The separators to detect. If two split equally many lines the earlier wins, since a comma is likelier than a tab or
/// a semicolon to be part of a value.
const SEPARATORS: [u8; 4] = *b"\t;,|";

/// Appended as a last line to detect a quote that is never closed. The CSV reader accepts such a quote silently, and
/// the marker then ends up inside its cell.
const END_MARKER: &str = "\0";

/// What separates the cells of a line.
#[derive(Clone, Copy)]
pub enum Separator {
    Byte(u8),
    /// Each line is one cell, including any quotes.
    None,
}

impl Separator {
    pub fn parse(text: &str) -> Result<Self> {
        match text.as_bytes() {
            b"none" => Ok(Self::None),
            b"tab" | br"\t" => Ok(Self::Byte(b'\t')),
            [byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n".contains(byte) => Ok(Self::Byte(*byte)),
            _ => bail!("write one mark, such as ';', or `tab`, or `none`"),
        }
    }
}

/// A row that is not blank. Its cells are trimmed, and the last is not empty.
pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    fn new(line: usize, mut cells: Vec<String>) -> Option<Self> {
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        Some(Self { line, cells })
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// The columns whose cells are not empty.
    pub fn filled(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len()).filter(|column| !self.cells[*column].is_empty())
    }
}

/// Returns the text, with every line ending in `\n`, and whether it was decoded as Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<(String, bool)> {
    // A byte-order mark overrides this guess.
    let unmarked = if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let (text, encoding, is_damaged) = unmarked.decode(bytes);
    if is_damaged || text.contains('\0') {
        bail!("not text in a known encoding; save it as CSV in UTF-8");
    }
    Ok((text.replace("\r\n", "\n").replace('\r', "\n") + "\n", encoding == WINDOWS_1252))
}

pub fn rows(text: &str, given: Option<Separator>) -> Result<Vec<Row>> {
    // Excel may declare the separator in a first line such as `sep=;`. That is blanked, so that the other lines keep
    // their numbers.
    let (first, _) = text.split_once('\n').unwrap_or_default();
    let declared = match first.trim_matches('"').as_bytes().split_at_checked(4) {
        Some((word, [byte, ..])) if word.eq_ignore_ascii_case(b"sep=") && byte.is_ascii() => Some(*byte),
        _ => None,
    };
    let text = if declared.is_some() { &text[first.len()..] } else { text };
    match given.unwrap_or_else(|| Separator::Byte(declared.unwrap_or_else(|| likeliest_separator(text)))) {
        Separator::Byte(separator) => split(text, separator),
        Separator::None => Ok(text
            .lines()
            .zip(1..)
            .filter_map(|(text, line)| Row::new(line, vec![trim(text).into()]))
            .collect()),
    }
}

fn likeliest_separator(text: &str) -> u8 {
    let lines_divided_by = |separator: &u8| {
        let is_divided =
            |line: &&str| line.split('"').step_by(2).any(|bare| bare.as_bytes().contains(separator));
        text.lines().filter(is_divided).count()
    };
    SEPARATORS.into_iter().rev().max_by_key(lines_divided_by).unwrap_or(b',')
}

fn split(text: &str, separator: u8) -> Result<Vec<Row>> {
    let text = [text, END_MARKER].concat();
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    let mut rows = Vec::new();
    for record in reader.into_records() {
        let record = record?;
        // A record's position is before the empty lines that were skipped to reach it.
        let line = record.position().map_or(0, |at| {
            at.line() as usize
                + text.as_bytes()[at.byte() as usize..].iter().take_while(|byte| **byte == b'\n').count()
        });
        match record.iter().next_back() {
            Some(END_MARKER) => break,
            Some(last) if last.ends_with(END_MARKER) => {
                bail!(
                    "line {line}: a quote is never closed; close it, or give --separator none if it is part of a name"
                );
            }
            _ => rows.extend(Row::new(line, record.iter().map(cell).collect())),
        }
    }
    Ok(rows)
}

fn cell(field: &str) -> String {
    // The CSV reader honours a quote only directly after the separator, but people type `a, "b"`.
    let quoted_content =
        field.strip_prefix(' ').and_then(|field| field.trim().strip_prefix('"')?.strip_suffix('"'));
    let field = quoted_content.map_or(Cow::Borrowed(field), |quoted| quoted.replace("\"\"", "\"").into());
    cells::from_csv(trim(&field)).into()
}

/// Trims whitespace, and the invisible characters that come with pasted text and concatenated files.
fn trim(text: &str) -> &str {
    text.trim_matches(|character: char| {
        character.is_whitespace() || "\u{200b}\u{200e}\u{202a}\u{202c}\u{feff}".contains(character)
    })
}
