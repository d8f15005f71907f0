//! Keeps a name from being taken for anything but text, by a spreadsheet or by a terminal.

use crate::log::printable;

/// A spreadsheet runs a cell that starts with one of these. East Asian versions take the wide forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Leading apostrophes are looked past, so that [`from_csv`] can tell a name's own from the one that was added.
fn is_formula(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(FORMULA_STARTS)
}

/// Appends a line of CSV. Put a name first: a spreadsheet that splits at `;` heeds quotes only there.
pub fn push_csv_row(out: &mut String, cells: &[&str]) {
    for (index, cell) in cells.iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        let cell = printable(cell);
        let cell = if is_formula(&cell) { format!("'{cell}") } else { cell };
        // The csv crate would quote for its own separator alone.
        if cell.contains([',', ';', '|', '"']) {
            out.push_str(&format!("\"{}\"", cell.replace('"', "\"\"")));
        } else {
            out.push_str(&cell);
        }
    }
    out.push('\n');
}

/// Undoes the guard of [`push_csv_row`], and the `="007"` with which other programs keep leading zeros.
pub fn from_csv(cell: &str) -> &str {
    let guarded = cell.strip_prefix('\'').filter(|rest| is_formula(rest));
    let literal = || cell.strip_prefix("=\"")?.strip_suffix('"').filter(|text| !text.contains('"'));
    guarded.or_else(literal).unwrap_or(cell)
}

/// Spells out what would move the cursor, reverse the line, or hide a difference between two names.
pub fn for_terminal(text: &str) -> String {
    let mut shown = String::new();
    for character in printable(text).chars() {
        match character {
            '\u{61c}'
            | '\u{200b}'
            | '\u{200e}'
            | '\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{2069}'
            | '\u{feff}' => shown.extend(character.escape_unicode()),
            _ => shown.push(character),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula_whichever_separator_the_spreadsheet_expects() {
        let mut row = String::new();
        push_csv_row(
            &mut row,
            &["a;=1", "=1+1", "+49", "-x", "@A1", "'=1", "'plain", "\t=1", "=\"a\",b", "007"],
        );
        assert_eq!(row, "\"a;=1\",'=1+1,'+49,'-x,'@A1,''=1,'plain,\\t=1,\"'=\"\"a\"\",b\",007\n");
    }

    #[test]
    fn a_name_cannot_steer_a_terminal() {
        assert_eq!(for_terminal("é\x1b[2J\u{202e}1-T"), r"é\u{1b}[2J\u{202e}1-T");
    }
}
