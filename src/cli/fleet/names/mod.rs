//! Finds the devices' names in a file as people save one. Where it could be read two ways, it asks for a flag.

mod table;

use std::collections::HashMap;

use self::table::{Row, Separator};
use super::cells;

const NAME_BYTES_MAX: usize = 255;

/// Headings that mark a column of names, in lower case and with letters alone.
const HEADINGS: [&str; 14] = [
    "name",
    "names",
    "device",
    "devices",
    "devicename",
    "hostname",
    "imei",
    "serial",
    "serials",
    "serialno",
    "serialnumber",
    "serialnumbers",
    "sn",
    "assettag",
];

const FOOTERS: [&str; 6] = ["total", "totals", "subtotal", "grand total", "sum", "```"];

/// How far down a header may be, below a title.
const HEADER_ROWS_MAX: usize = 20;

/// As much of a cell as an error shows.
const SHOWN_CHARS_MAX: usize = 40;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the file")]
pub struct Layout {
    /// The column that has the names, by its heading or its number from 1
    #[arg(long, value_name = "HEADING|N")]
    column: Option<String>,
    /// The first row has headings
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// The first row has a device
    #[arg(long)]
    no_header: bool,
    /// What is between cells: a mark, `tab`, or `none` to take each line as it stands [default: found in the file]
    #[arg(long, value_name = "MARK", value_parser = Separator::parse)]
    separator: Option<Separator>,
}

pub struct Name {
    pub line: usize,
    pub text: String,
}

pub struct List {
    /// At least one, each valid, and no two the same.
    pub names: Vec<Name>,
    /// What was assumed about the file, for the user to check.
    pub notes: Vec<String>,
}

pub fn read(bytes: &[u8], layout: &Layout) -> Result<List, String> {
    let (text, is_windows_1252) = table::decode(bytes)?;
    let rows = table::rows(&text, layout.separator)?;
    let (header, body) = match find_header(&rows, layout) {
        Some(index) => (Some(&rows[index]), &rows[index + 1..]),
        None => (None, &rows[..]),
    };
    let Some(first) = body.first() else { return Err("no names; put one on each line".into()) };
    let column = choose_column(header, first, layout)?;
    if header.is_none() && !layout.no_header {
        check_for_unknown_header(body, column)?;
    }
    let names = collect(header, body, column)?;

    let mut notes = Vec::new();
    if let Some(header) = header {
        notes.push(format!(
            "the names are those under {} on line {}",
            shown(header.cell(column)),
            header.line
        ));
    }
    if is_windows_1252 {
        notes.push("the file is not UTF-8, and was read as Windows-1252".into());
    }
    Ok(List { names, notes })
}

impl Layout {
    /// From 0.
    fn column_number(&self) -> Option<usize> {
        self.column.as_ref()?.parse::<usize>().ok()?.checked_sub(1)
    }

    fn heading(&self) -> Option<&str> {
        self.column.as_deref().filter(|_| self.column_number().is_none())
    }

    /// The columns in which `row` has the heading that was asked for, or else a usual one.
    fn headed(&self, row: &Row) -> Vec<usize> {
        let is_sought = |cell: &str| match self.heading() {
            Some(heading) => cell.to_lowercase() == heading.trim().to_lowercase(),
            None => is_usual_heading(cell),
        };
        row.filled().filter(|column| is_sought(row.cell(*column))).collect()
    }
}

fn is_usual_heading(cell: &str) -> bool {
    HEADINGS.contains(&cell.to_lowercase().replace([' ', '_', '-', '.', '/', '#', ':', '*'], "").as_str())
}

fn has_digit(cell: &str) -> bool {
    cell.contains(char::is_numeric)
}

fn find_header(rows: &[Row], layout: &Layout) -> Option<usize> {
    if layout.no_header || rows.is_empty() {
        return None;
    }
    let found = rows.iter().take(HEADER_ROWS_MAX).position(|row| !layout.headed(row).is_empty());
    // Rows above it are a title only if they are narrower. Otherwise they may be devices.
    let is_below_title = |index: &usize| {
        layout.heading().is_some()
            || rows[..*index].iter().all(|row| row.filled().count() < rows[*index].filled().count())
    };
    found.filter(is_below_title).or(layout.header.then_some(0))
}

fn choose_column(header: Option<&Row>, first: &Row, layout: &Layout) -> Result<usize, String> {
    let top = header.unwrap_or(first);
    let headed = header.map(|header| layout.headed(header)).unwrap_or_default();
    let filled = Vec::from_iter(top.filled());
    let problem = match (layout.column_number(), layout.heading(), &headed[..], &filled[..]) {
        (Some(column), ..) if column < top.cells.len().max(first.cells.len()) => return Ok(column),
        (Some(column), ..) => format!("no column {}", column + 1),
        (None, _, [column], _) | (None, None, [], [column]) => return Ok(*column),
        (None, Some(heading), [], _) => format!("no heading {}", shown(heading)),
        _ => "several columns that may have the names".into(),
    };
    let columns =
        Vec::from_iter(filled.iter().map(|column| format!("{} {}", column + 1, shown(top.cell(*column)))));
    let whole = if layout.column.is_none() && header.is_none() {
        ", or whole lines with --separator none"
    } else {
        ""
    };
    Err(format!("line {}: {problem}; choose with --column from {}{whole}", top.line, columns.join(", ")))
}

/// A heading that is not a usual one still stands out if it has no digit where the values below it have.
fn check_for_unknown_header(rows: &[Row], column: usize) -> Result<(), String> {
    let mut top = rows.iter().take(HEADER_ROWS_MAX);
    if let Some(row) = top.find(|row| is_usual_heading(row.cell(column))) {
        let heading = shown(row.cell(column));
        return Err(format!(
            "line {}: {heading} looks like a heading; give --column {heading} to skip all above it, or --no-header",
            row.line
        ));
    }
    match rows {
        [first, rest @ ..]
            if !rest.is_empty()
                && !has_digit(first.cell(column))
                && rest.iter().all(|row| has_digit(row.cell(column))) =>
        {
            let heading = shown(first.cell(column));
            Err(format!(
                "line {}: {heading} looks like a heading; give --header if so, or --no-header",
                first.line
            ))
        }
        _ => Ok(()),
    }
}

/// Checks every row, and reports the first that is wrong with the number of others.
fn collect(header: Option<&Row>, body: &[Row], column: usize) -> Result<Vec<Name>, String> {
    // Without a header, only a list of one column has a known width.
    let width = match (header, body) {
        (Some(header), _) => header.cells.len().max(column + 1),
        (None, [first, ..]) if first.filled().count() == 1 => column + 1,
        (None, _) => usize::MAX,
    };
    let mut lines = HashMap::with_capacity(body.len());
    let mut problems = body.iter().filter_map(|row| {
        let name = row.cell(column);
        let problem = if row.cells.len() > width {
            "more cells than the first row has; put quotes around a value that has a separator in it".into()
        } else if header.is_some_and(|header| header.cells == row.cells) {
            "the header again; take the line out".into()
        } else if name.is_empty() {
            format!("no name in column {}; fill it in, or take the line out", column + 1)
        } else if header.is_some_and(|header| is_footer(header, row, name)) {
            format!("{} looks like the end of the table, not a device; take the line out", shown(name))
        } else if let Some(fault) = fault(name) {
            format!("{} {fault}", shown(name))
        } else {
            let first = *lines.entry(name).or_insert(row.line);
            if first == row.line {
                return None;
            }
            format!("{} is on line {first} too; give each device a name of its own", shown(name))
        };
        Some(format!("line {}: {problem}", row.line))
    });
    match (problems.next(), problems.count()) {
        (None, _) => {
            Ok(body.iter().map(|row| Name { line: row.line, text: row.cell(column).into() }).collect())
        }
        (Some(first), 0) => Err(first),
        (Some(first), others) => Err(format!("{first} (the first of {} bad lines)", others + 1)),
    }
}

/// A row of sums, or the fence of a table pasted from Markdown. One with every cell filled is a device's.
fn is_footer(header: &Row, row: &Row, name: &str) -> bool {
    FOOTERS.contains(&name.trim_end_matches(':').to_lowercase().as_str())
        && row.filled().count() < header.filled().count().max(2)
}

fn fault(name: &str) -> Option<String> {
    if name.contains(char::is_control) {
        Some("has a line break or another control character; take that out".into())
    } else if name.trim() != name {
        Some("has a space at one end; take that out".into())
    } else if name.len() > NAME_BYTES_MAX {
        Some(format!("has {} bytes; shorten it to {NAME_BYTES_MAX}", name.len()))
    } else if is_rounded(name) {
        Some(
            "is a number that a spreadsheet has rounded; format the column as text, and fill it again".into(),
        )
    } else {
        None
    }
}

/// As Excel saves an IMEI: `3.56938E+14`.
fn is_rounded(name: &str) -> bool {
    let is_made_of = |text: &str, marks: &str| {
        text.starts_with(char::is_numeric)
            && text.chars().all(|letter| letter.is_ascii_digit() || marks.contains(letter))
    };
    name.to_uppercase()
        .split_once("E+")
        .is_some_and(|(digits, power)| is_made_of(digits, ".,") && is_made_of(power, ""))
}

fn shown(cell: &str) -> String {
    let start = String::from_iter(cell.chars().take(SHOWN_CHARS_MAX));
    format!("\"{}{}\"", cells::for_terminal(&start), if start.len() < cell.len() { "…" } else { "" })
}

#[cfg(test)]
mod tests;
