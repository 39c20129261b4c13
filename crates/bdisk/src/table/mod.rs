//! Tables as people save them: CSV and its relatives, JSON arrays and JSON Lines.
//!
//! A [`Source`] is decoded text, a [`Table`] is its columns and a pass over its rows, and a
//! [`Row`] borrows its cells from the source.

mod delimited;
mod encoding;
mod json;
mod layout;
mod row;
mod source;

use bdisk_text::Error;

use self::delimited::Records;
pub(crate) use self::row::{Column, Row};
pub(crate) use self::source::{Dialect, Source};

/// The columns of a source, and its rows.
pub(crate) struct Table<'a> {
    source: &'a Source,
    /// The header of a delimited file, or the members of the first JSON object.
    columns: Vec<Column>,
    header_line: usize,
    /// Absent for JSON.
    records: Option<Records<'a>>,
}

impl<'a> Table<'a> {
    /// Finds the table in `source`. The `expected` column names tell its header from a title.
    pub(crate) fn open(source: &'a Source, expected: &[&str]) -> Result<Self, Error> {
        let (header_line, names, records) = if source.is_json() {
            let (line, names) = json::first_names(source.text())?;
            (line, names, None)
        } else {
            let layout = layout::find(source, expected)?;
            (layout.header_line, layout.names, Some(layout.body))
        };
        let columns = names.into_iter().enumerate().map(Column::new).collect();
        Ok(Self { source, columns, header_line, records })
    }

    /// There are no columns only if there are no rows.
    pub(crate) fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The column with this name, whatever its case and spacing, or with this name in base64.
    pub(crate) fn find(&self, name: &str) -> Result<Option<Column>, Error> {
        let exact = self.columns.iter().filter(|column| column.name() == name);
        let mut matches: Vec<_> = exact.collect();
        if matches.is_empty() {
            matches.extend(self.columns.iter().filter(|column| column.is_named(name)));
        }
        match matches[..] {
            [] => Ok(None),
            [column] => Ok(Some(column.clone())),
            _ => Err(self.header_error(format!("several columns are named `{name}`; rename them"))),
        }
    }

    /// As [`Self::find`], for a column that must be there.
    pub(crate) fn require(&self, name: &str) -> Result<Column, Error> {
        self.find(name)?.ok_or_else(|| {
            let names = || self.columns.iter().map(Column::name);
            let nearest = bdisk_text::nearest(name, names()).unwrap_or_default();
            let listed: Vec<_> = names().take(12).map(quoted).collect();
            let more = if self.columns.len() > listed.len() { ", …" } else { "" };
            self.header_error(format!(
                "no column is named `{name}`; the nearest is {}, of {}{more}",
                quoted(nearest),
                listed.join(", ")
            ))
        })
    }

    /// An error about the columns.
    pub(crate) fn header_error(&self, message: impl std::fmt::Display) -> Error {
        Error::on_line(self.header_line, message)
    }

    /// Visits every row that is not blank, until the first error.
    pub(crate) fn each_row(
        &self,
        mut visit: impl FnMut(&Row<'a>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(records) = self.records.clone() else {
            return json::each_object(self.source.text(), |object| visit(&Row::Json(object)));
        };
        let mut header_repeats = false;
        for record in records {
            let record = record?;
            if record.is_blank() {
                continue;
            }
            let (width, cells) = (self.columns.len(), record.cells.len());
            if cells < width || record.filled_width() > width {
                let message = format!(
                    "{cells} field{} where line {} has {width}; give every row the same fields, \
                     and put quotes around one that holds the delimiter",
                    if cells == 1 { "" } else { "s" },
                    self.header_line
                );
                return Err(Error::on_line(record.line, message));
            }
            let names = self.columns.iter().map(Column::name);
            let is_header = width > 1
                && !self.source.dialect().no_header
                && names.zip(&record.cells).all(|(name, cell)| name == cell);
            if !is_header {
                visit(&Row::Delimited(record))?;
            } else if !std::mem::replace(&mut header_repeats, true) {
                self.source.warn(Error::on_line(record.line, "skipping repeats of the header"));
            }
        }
        Ok(())
    }
}

/// Text from a file, cut to a length that suits a message.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

/// Whether a spreadsheet might label a row of sums so.
pub(crate) fn is_totals_label(cell: &str) -> bool {
    let cell = cell.strip_suffix(':').unwrap_or(cell);
    ["total", "totals", "grand total", "sum"].iter().any(|label| cell.eq_ignore_ascii_case(label))
}

/// Whether accents are characters of their own. Such a key looks like the one that a user types,
/// but has other bytes.
pub(crate) fn is_decomposed(cell: &str) -> bool {
    !cell.is_ascii() && cell.contains(|c| matches!(c, '\u{300}'..='\u{36f}'))
}
