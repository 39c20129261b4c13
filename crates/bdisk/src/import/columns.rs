//! Which part of a row is the key, and which the value.

use std::borrow::Cow;
use std::collections::HashSet;

use bdisk_text::Error;

use super::Options;
use crate::table::{Column, Row, Source, Table, quoted};

type Bytes<'a> = Cow<'a, [u8]>;

pub(super) struct Columns<'t> {
    key: Column,
    value: Value<'t>,
}

enum Value<'t> {
    /// The user named the column.
    Chosen(Column),
    /// The table has only keys and values.
    Implied(Column),
    WholeRow(&'t [Column]),
}

impl<'t> Columns<'t> {
    /// The table has at least one column.
    pub(super) fn choose(
        source: &Source,
        table: &'t Table,
        options: &Options,
    ) -> Result<Self, Error> {
        let all = table.columns();
        let key = match &options.key {
            Some(name) => table.require(name)?,
            None => table.find("key")?.unwrap_or_else(|| all[0].clone()),
        };
        let has = |name| all.iter().any(|column| column.is_named(name));
        let value = match (&options.value, all) {
            (Some(name), _) => Value::Chosen(table.require(name)?),
            (None, [_, _]) if has("key") && has("value") => Value::Implied(table.require("value")?),
            (None, [_, second]) if source.dialect().no_header && options.key.is_none() => {
                Value::Implied(second.clone())
            }
            (None, _) => {
                check_distinct(table)?;
                if has("key") && has("value") {
                    source.warn(table.header_error(
                        "there are more columns than `key` and `value`, so each value is the \
                         whole row; pass --value value for that column alone",
                    ));
                }
                Value::WholeRow(all)
            }
        };
        Ok(Self { key, value })
    }

    pub(super) fn pair<'r>(&self, row: &'r Row) -> Result<(Bytes<'r>, Bytes<'r>), Error> {
        let key = row.key(&self.key)?;
        let value = match &self.value {
            Value::Implied(_) if row.members().is_some_and(|members| members > 2) => {
                return Err(row.error(
                    "this row has more than the `key` and `value` of the first; \
                     pass --value value to leave the rest out",
                ));
            }
            Value::Chosen(column) | Value::Implied(column) => row.bytes(column)?,
            Value::WholeRow(columns) => row.to_json(columns)?,
        };
        Ok((key, value))
    }
}

/// A reader of the JSON would see only one of two members with the same name.
fn check_distinct(table: &Table) -> Result<(), Error> {
    let mut seen = HashSet::new();
    match table.columns().iter().map(Column::name).find(|&name| !seen.insert(name)) {
        Some(name) => Err(table.header_error(format!(
            "several columns are named {}; rename them, or choose one with --value",
            quoted(name)
        ))),
        None => Ok(()),
    }
}
