//! Warnings about cells that a spreadsheet has probably changed. They are stored as written.

use bdisk_text::Error;

use crate::table::{Row, is_decomposed, is_totals_label, quoted};

struct Doubt {
    of_key: bool,
    applies: fn(&str) -> bool,
    concern: &'static str,
}

const DOUBTS: [Doubt; 5] = [
    Doubt { of_key: true, applies: is_rounded, concern: "may be a long number, rounded" },
    Doubt { of_key: true, applies: is_decomposed, concern: "has accents as separate characters" },
    Doubt { of_key: false, applies: is_failed_formula, concern: "is a spreadsheet's error" },
    Doubt { of_key: false, applies: is_rounded, concern: "is in a spreadsheet's exponent form" },
    Doubt {
        of_key: false,
        applies: is_localised,
        concern: "has a decimal comma or a thousands separator",
    },
];

/// The first case of each doubt.
#[derive(Default)]
pub(super) struct Doubts {
    first: [Option<Error>; DOUBTS.len()],
    /// Set while the latest row is labelled as one of totals.
    totals_line: Option<usize>,
}

impl Doubts {
    pub(super) fn inspect(&mut self, row: &Row, key: &[u8], value: &[u8]) {
        // Programs write JSON, and mean it.
        let (Row::Delimited(_), Ok(key), Ok(value)) =
            (row, str::from_utf8(key), str::from_utf8(value))
        else {
            return;
        };
        for (doubt, first) in DOUBTS.iter().zip(&mut self.first) {
            let cell = if doubt.of_key { key } else { value };
            if first.is_none() && (doubt.applies)(cell) {
                let (cell, concern) = (quoted(cell), doubt.concern);
                *first = Some(row.error(format!("{cell} {concern}; it is stored as written")));
            }
        }
        self.totals_line = is_totals_label(key).then(|| row.line());
    }

    pub(super) fn into_warnings(self) -> impl Iterator<Item = Error> {
        let message = "the last row looks like totals, and is imported like any other";
        let totals = self.totals_line.map(|line| Error::on_line(line, message));
        self.first.into_iter().flatten().chain(totals)
    }
}

/// `1.23457E+19`
fn is_rounded(cell: &str) -> bool {
    cell.as_bytes().get(1) == Some(&b'.') && cell.contains("E+") && cell.parse::<f64>().is_ok()
}

fn is_failed_formula(cell: &str) -> bool {
    matches!(cell, "#N/A" | "#REF!" | "#DIV/0!" | "#VALUE!" | "#NAME?" | "#NUM!" | "#NULL!")
}

/// `0,89`, `1,234.5` or `1 234`, with a no-break space.
fn is_localised(cell: &str) -> bool {
    let is_separator = |c| matches!(c, ',' | '\u{a0}' | '\u{202f}');
    let digits = cell.strip_prefix('-').unwrap_or(cell);
    digits.starts_with(|c: char| c.is_ascii_digit())
        && digits.chars().all(|c| c.is_ascii_digit() || c == '.' || is_separator(c))
        && digits.contains(is_separator)
}
