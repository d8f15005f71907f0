//! Escapes device names, so that neither a spreadsheet nor a terminal interprets them.

use crate::log::printable;

/// A spreadsheet evaluates a cell that starts with one of these. East Asian versions accept the full-width forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Skips leading apostrophes, so that [`from_csv`] can tell a name's own apostrophe from the one added as an escape.
fn is_formula(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(FORMULA_STARTS)
}

/// Appends a line of CSV. A name belongs in the first cell: a spreadsheet that splits at `;` honours quotes only there.
pub fn push_csv_row(out: &mut String, cells: &[&str]) {
    for (index, cell) in cells.iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        let cell = printable(cell);
        let cell = if is_formula(&cell) { format!("'{cell}") } else { cell };
        // The csv crate would quote only cells that contain its own separator.
        if cell.contains([',', ';', '|', '"']) {
            out.push_str(&format!("\"{}\"", cell.replace('"', "\"\"")));
        } else {
            out.push_str(&cell);
        }
    }
    out.push('\n');
}

/// Undoes the formula escape of [`push_csv_row`], and the `="007"` with which other programs keep leading zeros.
pub fn from_csv(cell: &str) -> &str {
    let unescaped = cell.strip_prefix('\'').filter(|rest| is_formula(rest));
    let literal = || cell.strip_prefix("=\"")?.strip_suffix('"').filter(|text| !text.contains('"'));
    unescaped.or_else(literal).unwrap_or(cell)
}

/// Escapes characters that would move the cursor, reverse the line, or hide a difference between two names.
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
    fn a_name_cannot_control_a_terminal() {
        assert_eq!(for_terminal("é\x1b[2J\u{202e}1-T"), r"é\u{1b}[2J\u{202e}1-T");
    }
}
