//! Delimited text to records.
//!
//! The `csv` crate never rejects a file, so an unclosed quote silently swallows the rows after it.
//! It also does not tell quoted spaces, which are data, from padding.

use std::borrow::Cow;

use bdisk_text::Error;

/// Bounds the memory that a line of nothing but delimiters takes.
const MAX_FIELDS: usize = 1 << 16;

/// One row, which quoted line breaks may spread over several lines.
pub(crate) struct Record<'a> {
    /// The line that it starts on.
    pub(super) line: usize,
    pub(super) cells: Vec<Cow<'a, str>>,
}

impl Record<'_> {
    pub(super) fn is_blank(&self) -> bool {
        self.filled_width() == 0
    }

    /// The number of cells, without the empty ones at the end.
    pub(super) fn filled_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

/// A position in delimited text. It yields nothing after an error.
#[derive(Clone)]
pub(super) struct Records<'a> {
    rest: &'a str,
    line: usize,
    delimiter: u8,
}

impl<'a> Records<'a> {
    /// Starts at `line`, whatever the lines above it hold. The delimiter is ASCII.
    pub(super) fn new(text: &'a str, delimiter: u8, line: usize) -> Self {
        let mut records = Self { rest: text, line: 1, delimiter };
        while records.line < line && !records.rest.is_empty() {
            records.rest = records.rest.trim_start_matches(|c| c != '\r' && c != '\n');
            records.end_line();
        }
        records
    }

    fn record(&mut self) -> Result<Record<'a>, Error> {
        let mut record = Record { line: self.line, cells: Vec::new() };
        while record.cells.len() < MAX_FIELDS {
            record.cells.push(self.cell()?);
            if self.rest.as_bytes().first() != Some(&self.delimiter) {
                self.end_line();
                return Ok(record);
            }
            self.rest = &self.rest[1..];
        }
        Err(Error::on_line(record.line, format!("more than {MAX_FIELDS} fields in a row")))
    }

    fn cell(&mut self) -> Result<Cow<'a, str>, Error> {
        let (bare, after_bare) = self.split_bare(self.rest);
        if bare.starts_with('"') {
            let (_, opened) = self.rest.split_once('"').unwrap_or_default();
            let Some((inside, after)) = split_quoted(opened) else {
                let message = "a quote opens here and never closes; close it, or write it twice \
                               inside a quoted field";
                return Err(Error::on_line(self.line, message));
            };
            let (excess, after) = self.split_bare(after);
            if excess.is_empty() {
                let cell = unescape(inside);
                self.line += cell.bytes().filter(|&byte| byte == b'\n').count();
                self.rest = after;
                return Ok(cell);
            }
            // Many programs write tab-separated text with no quoting at all.
            if self.delimiter != b'\t' {
                let message = "text follows the closing quote of a field that starts here; \
                               write a quote inside a field twice (\"\")";
                return Err(Error::on_line(self.line, message));
            }
        }
        self.rest = after_bare;
        Ok(bare.into())
    }

    /// The trimmed text before the next delimiter or line end, and the rest.
    fn split_bare(&self, text: &'a str) -> (&'a str, &'a str) {
        let end = text.bytes().position(|b| b == self.delimiter || b == b'\n' || b == b'\r');
        let (bare, rest) = text.split_at(end.unwrap_or(text.len()));
        (bare.trim(), rest)
    }

    fn end_line(&mut self) {
        let rest = self.rest.strip_prefix('\r').unwrap_or(self.rest);
        // Files that were joined keep their byte-order marks.
        self.rest = rest.strip_prefix('\n').unwrap_or(rest).trim_start_matches('\u{feff}');
        self.line += 1;
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.rest.is_empty()).then(|| self.record().inspect_err(|_| self.rest = ""))
    }
}

/// Splits around the first quote that is not doubled.
fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let mut end = 0;
    loop {
        end += text[end..].find('"')?;
        if !text[end + 1..].starts_with('"') {
            return Some((&text[..end], &text[end + 1..]));
        }
        end += 2;
    }
}

/// Line breaks become LF, so that a value does not depend on the system that saved the file.
fn unescape(inside: &str) -> Cow<'_, str> {
    if inside.contains(['"', '\r']) {
        inside.replace("\"\"", "\"").replace("\r\n", "\n").replace('\r', "\n").into()
    } else {
        inside.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, delimiter: u8) -> Result<Vec<(usize, String)>, Error> {
        Records::new(text, delimiter, 1).map(|r| r.map(|r| (r.line, r.cells.join("|")))).collect()
    }

    #[test]
    fn quotes_keep_what_padding_loses() {
        let rows = read(" a , \" b,\"\"c\" ,5\" nail\r\"x\r\ny\",\"\"\r\nz,", b',').unwrap();
        let expected = [(1, "a| b,\"c|5\" nail"), (2, "x\ny|"), (4, "z|")];
        assert_eq!(rows, expected.map(|(line, cells)| (line, cells.to_owned())));
    }

    #[test]
    fn a_stray_quote_is_reported_where_it_opens() {
        assert_eq!(read("a\n\"b\nc\n", b',').unwrap_err().line(), Some(2));
        assert_eq!(read("a\n\"b\n\"c\"\n", b',').unwrap_err().line(), Some(2));
        assert_eq!(read("\t\"a\" b\tc", b'\t').unwrap(), [(1, "|\"a\" b|c".to_owned())]);
    }
}
