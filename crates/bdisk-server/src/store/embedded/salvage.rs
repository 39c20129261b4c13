//! Collects the rows that can still be read from a damaged store.

use std::collections::BTreeMap;
use std::io;

use bdisk_wire::Blob;

use super::{Files, ROW, Survey};
use crate::store::{Stored, decode};

/// Returns the newest version of each row, in key order. They fit the memory, as they do in a server.
pub(crate) fn salvage(files: &Files) -> io::Result<(Survey, Vec<(Blob, Stored)>)> {
    let mut newest = BTreeMap::<Blob, (u64, Option<io::Result<Stored>>)>::new();
    let mut keep = |rank, key: &[u8], value: Option<&[u8]>| {
        if let Some(key) = key.strip_prefix(ROW) {
            let held = newest.entry(key.into()).or_default();
            if rank >= held.0 {
                *held = (rank, value.map(decode));
            }
        }
    };
    let survey = Survey::visiting(files, Some(&mut keep))?;
    let rows = newest.into_iter().filter_map(|(key, (_, row))| Some(row?.map(|row| (key, row))));
    Ok((survey, rows.collect::<io::Result<_>>()?))
}
