//! Extracts device names from a text or CSV file, such as a spreadsheet's export. If the layout is ambiguous, the error
//! names the flag that settles it.

mod table;

use std::collections::HashMap;

use anyhow::{Result, anyhow, bail};

use self::table::{Row, Separator};
use super::cells;

const NAME_BYTES_MAX: usize = 255;

/// Headings that mark a column of names, in lower case and without spaces or punctuation.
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

/// How many rows are searched for the header, which may be below a title.
const HEADER_ROWS_MAX: usize = 20;

/// How much of a cell a message quotes.
const QUOTED_CHARS_MAX: usize = 40;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the file")]
pub struct Layout {
    /// The column that has the names, by its heading or its number from 1
    #[arg(long, value_name = "HEADING|N")]
    column: Option<String>,
    /// Treat the first row as headings
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// Treat the first row as a device
    #[arg(long)]
    no_header: bool,
    /// The separator between cells: a character, `tab`, or `none` to take each whole line as a name [default: detected]
    #[arg(long, value_name = "MARK", value_parser = Separator::parse)]
    separator: Option<Separator>,
}

pub struct Name {
    pub line: usize,
    pub text: String,
}

pub struct List {
    /// At least one name. All are valid and distinct.
    pub names: Vec<Name>,
    /// What was assumed about the file, for the user to check.
    pub notes: Vec<String>,
}

pub fn read(bytes: &[u8], layout: &Layout) -> Result<List> {
    let (text, is_windows_1252) = table::decode(bytes)?;
    let rows = table::rows(&text, layout.separator)?;
    let (header, body) = match find_header(&rows, layout) {
        Some(index) => (Some(&rows[index]), &rows[index + 1..]),
        None => (None, &rows[..]),
    };
    let Some(first) = body.first() else { bail!("no names; put one on each line") };
    let column = choose_column(header, first, layout)?;
    if header.is_none() && !layout.no_header {
        check_for_unknown_header(body, column)?;
    }
    let names = collect_names(header, body, column)?;

    let mut notes = Vec::new();
    if let Some(header) = header {
        notes.push(format!(
            "the names are those under {} on line {}",
            quoted(header.cell(column)),
            header.line
        ));
    }
    if is_windows_1252 {
        notes.push("the file is not UTF-8, and was read as Windows-1252".into());
    }
    Ok(List { names, notes })
}

impl Layout {
    /// The column's index from 0, if `--column` is a number.
    fn column_number(&self) -> Option<usize> {
        self.column.as_ref()?.parse::<usize>().ok()?.checked_sub(1)
    }

    /// The value of `--column`, unless it is a number.
    fn heading(&self) -> Option<&str> {
        if self.column_number().is_some() { None } else { self.column.as_deref() }
    }

    /// The columns in which `row` has the heading that was asked for, or else a usual one.
    fn name_columns(&self, row: &Row) -> Vec<usize> {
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
    let found = rows.iter().take(HEADER_ROWS_MAX).position(|row| !layout.name_columns(row).is_empty());
    // Rows above the header are a title only if they are narrower. Otherwise they may be devices.
    let is_below_title = |index: &usize| {
        layout.heading().is_some()
            || rows[..*index].iter().all(|row| row.filled().count() < rows[*index].filled().count())
    };
    found.filter(is_below_title).or(layout.header.then_some(0))
}

fn choose_column(header: Option<&Row>, first: &Row, layout: &Layout) -> Result<usize> {
    let top = header.unwrap_or(first);
    let name_columns = header.map(|header| layout.name_columns(header)).unwrap_or_default();
    let filled = Vec::from_iter(top.filled());
    let problem = match (layout.column_number(), layout.heading(), &name_columns[..], &filled[..]) {
        (Some(column), ..) if column < top.cells.len().max(first.cells.len()) => return Ok(column),
        (Some(column), ..) => format!("no column {}", column + 1),
        (None, _, [column], _) | (None, None, [], [column]) => return Ok(*column),
        (None, Some(heading), [], _) => format!("no heading {}", quoted(heading)),
        _ => "several columns that may have the names".into(),
    };
    let columns =
        Vec::from_iter(filled.iter().map(|column| format!("{} {}", column + 1, quoted(top.cell(*column)))));
    let whole_lines_hint = if layout.column.is_none() && header.is_none() {
        ", or whole lines with --separator none"
    } else {
        ""
    };
    Err(anyhow!(
        "line {}: {problem}; choose with --column from {}{whole_lines_hint}",
        top.line,
        columns.join(", ")
    ))
}

/// Fails if a file in which no header was found seems to have one: a usual heading further down, or a first cell with
/// no digit above cells that all have one.
fn check_for_unknown_header(rows: &[Row], column: usize) -> Result<()> {
    let mut top = rows.iter().take(HEADER_ROWS_MAX);
    if let Some(row) = top.find(|row| is_usual_heading(row.cell(column))) {
        let heading = quoted(row.cell(column));
        bail!(
            "line {}: {heading} looks like a heading; give --column {heading} to skip all above it, or --no-header",
            row.line
        );
    }
    match rows {
        [first, rest @ ..]
            if !rest.is_empty()
                && !has_digit(first.cell(column))
                && rest.iter().all(|row| has_digit(row.cell(column))) =>
        {
            let heading = quoted(first.cell(column));
            Err(anyhow!(
                "line {}: {heading} looks like a heading; give --header if so, or --no-header",
                first.line
            ))
        }
        _ => Ok(()),
    }
}

/// Returns the names if every row is valid. Otherwise reports the first bad row, and how many there are.
fn collect_names(header: Option<&Row>, body: &[Row], column: usize) -> Result<Vec<Name>> {
    // Without a header, only a list of one column has a known width.
    let width = match (header, body) {
        (Some(header), _) => header.cells.len().max(column + 1),
        (None, [first, ..]) if first.filled().count() == 1 => column + 1,
        (None, _) => usize::MAX,
    };
    let mut first_lines = HashMap::with_capacity(body.len());
    let mut first_problem = None;
    let mut bad_lines = 0;
    for row in body {
        let name = row.cell(column);
        let problem = if row.cells.len() > width {
            "more cells than the first row has; put quotes around a value that has a separator in it".into()
        } else if header.is_some_and(|header| header.cells == row.cells) {
            "the header again; take the line out".into()
        } else if name.is_empty() {
            format!("no name in column {}; fill it in, or take the line out", column + 1)
        } else if header.is_some_and(|header| is_footer(header, row, name)) {
            format!("{} looks like the end of the table, not a device; take the line out", quoted(name))
        } else if let Some(problem) = name_problem(name) {
            format!("{} {problem}", quoted(name))
        } else {
            let first = *first_lines.entry(name).or_insert(row.line);
            if first == row.line {
                continue;
            }
            format!("{} is on line {first} too; give each device a name of its own", quoted(name))
        };
        first_problem.get_or_insert((row.line, problem));
        bad_lines += 1;
    }
    match (first_problem, bad_lines) {
        (None, _) => {
            Ok(body.iter().map(|row| Name { line: row.line, text: row.cell(column).into() }).collect())
        }
        (Some((line, problem)), 1) => bail!("line {line}: {problem}"),
        (Some((line, problem)), _) => bail!("line {line}: {problem} (the first of {bad_lines} bad lines)"),
    }
}

/// Whether a row is one of sums, or the fence of a table pasted from Markdown. A row with every cell filled counts as
/// a device.
fn is_footer(header: &Row, row: &Row, name: &str) -> bool {
    FOOTERS.contains(&name.trim_end_matches(':').to_lowercase().as_str())
        && row.filled().count() < header.filled().count().max(2)
}

fn name_problem(name: &str) -> Option<String> {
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

/// Whether a name is in scientific notation, which is how Excel saves an IMEI: `3.56938E+14`.
fn is_rounded(name: &str) -> bool {
    let is_made_of = |text: &str, marks: &str| {
        text.starts_with(char::is_numeric)
            && text.chars().all(|character| character.is_ascii_digit() || marks.contains(character))
    };
    name.to_uppercase()
        .split_once("E+")
        .is_some_and(|(digits, power)| is_made_of(digits, ".,") && is_made_of(power, ""))
}

fn quoted(cell: &str) -> String {
    let start = String::from_iter(cell.chars().take(QUOTED_CHARS_MAX));
    format!("\"{}{}\"", cells::for_terminal(&start), if start.len() < cell.len() { "…" } else { "" })
}

#[cfg(test)]
mod tests;
