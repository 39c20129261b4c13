//! Finding the delimiter and the header of delimited text.
//!
//! The top of the file is read with each likely delimiter. The reading that finds the expected
//! names wins, and else the one in which most rows are as wide as the header.

use std::cmp::Reverse;

use bdisk_text::Error;

use super::delimited::{Record, Records};
use super::row::same_name;
use super::{Source, quoted};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_ROWS: usize = 100;

/// Where the table is.
pub(super) struct Layout<'a> {
    pub(super) header_line: usize,
    pub(super) names: Vec<String>,
    /// At the first row of data.
    pub(super) body: Records<'a>,
}

pub(super) fn find<'a>(source: &'a Source, expected: &[&str]) -> Result<Layout<'a>, Error> {
    let (text, dialect) = (source.text(), source.dialect());
    let declared = declared_delimiter(text);
    let start = dialect.header_line.unwrap_or(if declared.is_some() { 2 } else { 1 });
    let search = dialect.header_line.is_none() && !dialect.no_header;
    let read = |delimiter| Reading::new(text, delimiter, start, search, expected);
    let reading = match dialect.delimiter.or(declared) {
        Some(delimiter) => read(delimiter),
        None => best(DELIMITERS.map(read))?,
    };

    let Some(header) = reading.rows.get(reading.header) else {
        if dialect.header_line.is_some() {
            return Err(Error::on_line(start, "there is no header here; check --header-line"));
        }
        let body = Records::new(text, reading.delimiter, start);
        // Either nothing is here, or the first row does not parse.
        body.clone().try_for_each(|record| record.map(drop))?;
        return Ok(Layout { header_line: start, names: Vec::new(), body });
    };
    let mut body = Records::new(text, reading.delimiter, header.line);
    if dialect.no_header {
        let names = (1..=header.cells.len()).map(|position| position.to_string()).collect();
        return Ok(Layout { header_line: header.line, names, body });
    }
    if search && !reading.named {
        check_is_header(header)?;
    }
    if reading.header > 0 {
        let message = "taking this as the header and skipping what is above; \
                       --header-line chooses another";
        source.warn(Error::on_line(header.line, message));
    }
    body.next();
    let names = header.cells[..header.filled_width()].iter().map(|name| name.trim().to_owned());
    Ok(Layout { header_line: header.line, names: names.collect(), body })
}

/// Excel's first line `sep=;`.
fn declared_delimiter(text: &str) -> Option<u8> {
    match *text.trim_start_matches('"').strip_prefix("sep=")?.as_bytes() {
        [delimiter, b'"' | b'\r' | b'\n', ..] if delimiter.is_ascii() => Some(delimiter),
        _ => None,
    }
}

/// The top of the file under one delimiter.
struct Reading<'a> {
    delimiter: u8,
    /// Without the blank ones.
    rows: Vec<Record<'a>>,
    /// An index into `rows`.
    header: usize,
    /// Whether the header has the expected names.
    named: bool,
}

impl<'a> Reading<'a> {
    fn new(text: &'a str, delimiter: u8, start: usize, search: bool, expected: &[&str]) -> Self {
        let records = Records::new(text, delimiter, start).map_while(Result::ok);
        let rows: Vec<_> = records.filter(|row| !row.is_blank()).take(SAMPLE_ROWS).collect();
        let has_names = |row: &Record| {
            expected.iter().all(|name| row.cells.iter().any(|cell| same_name(cell, name)))
        };
        let header = match search {
            true => rows.iter().position(has_names).unwrap_or_else(|| below_titles(&rows)),
            false => 0,
        };
        let named = rows.get(header).is_some_and(has_names);
        Self { delimiter, rows, header, named }
    }

    /// Greater is likelier. `None` if the delimiter does not split the header.
    fn merit(&self) -> Option<impl Ord + use<>> {
        let header = self.rows.get(self.header).filter(|header| header.cells.len() > 1)?;
        let agreeing = self.rows.iter().filter(|row| row.cells.len() == header.cells.len());
        // Prose has commas and semicolons, but a tab is there to separate.
        Some((self.named, agreeing.count(), Reverse(header.line), self.delimiter == b'\t'))
    }
}

fn best(mut readings: [Reading<'_>; 4]) -> Result<Reading<'_>, Error> {
    // Stable, so a file of one column is read with commas.
    readings.sort_by_key(|reading| Reverse(reading.merit()));
    let [first, second, ..] = readings;
    if first.merit().is_some() && first.merit() == second.merit() {
        let (a, b) = (char::from(first.delimiter), char::from(second.delimiter));
        let message = format!("fields may end at `{a}` or at `{b}`; say which with --delimiter");
        return Err(Error::on_line(first.rows[first.header].line, message));
    }
    Ok(first)
}

/// The index of the first row that is not a title, a comment, or a note set off by a blank line.
fn below_titles(rows: &[Record]) -> usize {
    let mut widths: Vec<_> = rows.iter().map(|row| row.cells.len()).collect();
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).copied().unwrap_or(0);
    if usual < 2 {
        return 0;
    }
    let is_title = |(row, next): (&Record, &Record)| {
        let set_off = next.line > row.line + 1 || row.cells[0].starts_with('#');
        row.filled_width() == 1 || (set_off && row.filled_width() < next.filled_width())
    };
    rows.iter().zip(&rows[1..]).position(|pair| !is_title(pair)).unwrap_or(0)
}

/// A row of data that is taken for the header would be lost without a word.
fn check_is_header(header: &Record) -> Result<(), Error> {
    let names = &header.cells[..header.filled_width()];
    let is_figure = |name: &str| {
        name.contains(|c: char| c.is_ascii_digit()) && !name.contains(char::is_alphabetic)
    };
    let doubt = if let Some(figure) = names.iter().find(|name| is_figure(name)) {
        format!("{} looks like data, not a column's name", quoted(figure))
    // Data frames are saved with an unnamed first column.
    } else if names.iter().skip(1).any(|name| name.is_empty()) {
        "some columns have no name here".to_owned()
    } else {
        return Ok(());
    };
    let advice = "give the header's line with --header-line, or pass --no-header";
    Err(Error::on_line(header.line, format!("{doubt}; {advice}")))
}
