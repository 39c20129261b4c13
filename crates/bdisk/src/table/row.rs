//! Columns, and the cells that a row has for them.

use std::borrow::Cow;
use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};
use bdisk_text::Error;
use serde::Serializer;

use super::delimited::Record;
use super::json::{self, Object};
use super::quoted;

/// How `export` spells a column whose bytes are not UTF-8.
const BASE64_NAMES: [(&str, &str); 2] = [("key", "key_base64"), ("value", "value_base64")];

/// Whether two names differ only in letter case, spaces, `_` and `-`.
fn alike(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let significant = |c: &char| !c.is_whitespace() && !matches!(c, '_' | '-');
        name.chars().filter(significant).flat_map(char::to_lowercase)
    }
    a == b || letters(a).eq(letters(b))
}

/// Whether two names stand for one column: they are alike, or one is the other in base64.
pub(super) fn same_name(a: &str, b: &str) -> bool {
    alike(plain(a), plain(b))
}

fn plain(name: &str) -> &str {
    BASE64_NAMES.iter().find(|(_, encoded)| name == *encoded).map_or(name, |(plain, _)| plain)
}

/// A column of one table.
#[derive(Clone)]
pub(crate) struct Column {
    index: usize,
    name: String,
}

impl Column {
    /// A column with no name goes by its position.
    pub(super) fn new((index, name): (usize, String)) -> Self {
        Self { index, name: if name.is_empty() { (index + 1).to_string() } else { name } }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        same_name(&self.name, name)
    }
}

/// A row. A delimited one has a cell for every column; an object may lack some.
pub(crate) enum Row<'a> {
    Delimited(Record<'a>),
    Json(Object<'a>),
}

impl Row<'_> {
    pub(crate) fn line(&self) -> usize {
        match self {
            Self::Delimited(record) => record.line,
            Self::Json(object) => object.line,
        }
    }

    /// An error about this row.
    pub(crate) fn error(&self, message: impl Display) -> Error {
        Error::on_line(self.line(), message)
    }

    /// The number of members, if this is a JSON object.
    pub(crate) fn members(&self) -> Option<usize> {
        match self {
            Self::Delimited(_) => None,
            Self::Json(object) => Some(object.members.len()),
        }
    }

    /// The text in `column`, or `None` if it is missing or null.
    pub(crate) fn text(&self, column: &Column) -> Result<Option<Cow<'_, str>>, Error> {
        Ok(self.cell(column)?.map(|(_, text)| text))
    }

    /// The bytes in `column`, which must be there.
    pub(crate) fn bytes(&self, column: &Column) -> Result<Cow<'_, [u8]>, Error> {
        match self.cell(column)? {
            Some((name, text)) if plain(name) != name => match BASE64_STANDARD.decode(&*text) {
                Ok(bytes) => Ok(bytes.into()),
                Err(error) => Err(self.error(format!("`{name}` is not base64: {error}"))),
            },
            Some((_, Cow::Borrowed(text))) => Ok(text.as_bytes().into()),
            Some((_, Cow::Owned(text))) => Ok(text.into_bytes().into()),
            None => {
                let name = quoted(plain(&column.name));
                Err(self.error(format!("{name} is missing or null; fill it in or remove the row")))
            }
        }
    }

    /// The key in `column`. JSON can mean an empty key; an empty cell is an oversight.
    pub(crate) fn key(&self, column: &Column) -> Result<Cow<'_, [u8]>, Error> {
        let key = self.bytes(column)?;
        if key.is_empty() && matches!(self, Self::Delimited(_)) {
            let name = quoted(&column.name);
            return Err(
                self.error(format!("the key {name} is empty; fill it in or remove the row"))
            );
        }
        Ok(key)
    }

    /// The whole row as a JSON object, in which the fields of delimited text stay strings.
    pub(crate) fn to_json(&self, columns: &[Column]) -> Result<Cow<'_, [u8]>, Error> {
        let mut json = Vec::new();
        match self {
            Self::Json(object) => json.extend(json::compact(object.source).as_bytes()),
            Self::Delimited(record) => serde_json::Serializer::new(&mut json)
                .collect_map(columns.iter().map(Column::name).zip(&record.cells))
                .map_err(|error| self.error(error))?,
        }
        Ok(json.into())
    }

    /// The name that this row has for `column`, and the text.
    fn cell<'r: 'n, 'n>(
        &'r self,
        column: &'n Column,
    ) -> Result<Option<(&'n str, Cow<'r, str>)>, Error> {
        let members = match self {
            Self::Delimited(record) => {
                return Ok(Some((&column.name, Cow::Borrowed(&record.cells[column.index]))));
            }
            Self::Json(object) => &object.members,
        };
        let exact = members.iter().any(|(name, _)| *name == column.name);
        let mut matches = members.iter().filter(|(name, _)| match exact {
            true => plain(name) == plain(&column.name),
            false => column.is_named(name),
        });
        let Some((name, value)) = matches.next() else { return Ok(None) };
        if matches.next().is_some() {
            return Err(self.error(format!("{} appears twice; keep one", quoted(plain(name)))));
        }
        let text = json::text_of(value)
            .map_err(|error| self.error(format!("in {}: {}", quoted(name), json::cause(&error))))?;
        Ok(text.map(|text| (&**name, text)))
    }
}
