//! Files that say how often each key is read: columns `key`, `weight` and perhaps `size`.

use std::path::Path;

use bdisk_schedule::plan::Weight;
use bdisk_text::Error;
use bdisk_text::units::{format_size, parse_size};
use bdisk_wire::limits::{KEY_BYTES, VALUE_BYTES};

use crate::table::{Column, Dialect, Row, Source, Table, is_decomposed, is_totals_label, quoted};

/// Reads `path`, or standard input for `-`. Each key comes once, with the sum of its weights.
pub(crate) fn read(path: &Path, dialect: &Dialect) -> anyhow::Result<Vec<Weight>> {
    let source = Source::read(path, dialect)?;
    rows(&source).and_then(add_up).map_err(|error| source.blame(error))
}

fn rows(source: &Source) -> Result<Vec<Weight>, Error> {
    let table = Table::open(source, &["key", "weight"])?;
    let [key, weight] = match (table.columns(), table.find("key")?, table.find("weight")?) {
        ([], ..) => return Ok(Vec::new()),
        (_, Some(key), Some(weight)) => [key, weight],
        // Two columns need no particular names, unless those say that they are something else.
        ([key, weight], ..)
            if !key.is_named("weight") && !weight.is_named("key") && !weight.is_named("size") =>
        {
            [key.clone(), weight.clone()]
        }
        _ => [table.require("key")?, table.require("weight")?],
    };
    let size = table.find("size")?;

    let mut weights = Vec::new();
    let mut last_line = 0;
    table.each_row(|row| {
        last_line = row.line();
        weights.push(Weight {
            key: key_of(row, &key)?,
            weight: weight_of(row, &weight)?,
            value_bytes: size.as_ref().map_or(Ok(None), |size| size_of(row, size))?,
        });
        Ok(())
    })?;
    let mut keys = weights.iter().filter_map(|row| str::from_utf8(&row.key).ok());
    if let Some(key) = keys.find(|key| is_decomposed(key)) {
        let concern = "has accents as separate characters, and matches only a key stored that way";
        source.warn(Error::new(format!("{} {concern}", quoted(key))));
    }
    if ends_in_totals(&weights) {
        source.warn(Error::on_line(last_line, "skipping this row, the total of the others"));
        weights.pop();
    }
    Ok(weights)
}

fn key_of(row: &Row, column: &Column) -> Result<Vec<u8>, Error> {
    let key = row.key(column)?;
    if key.len() > KEY_BYTES {
        let limit = format_size(KEY_BYTES as u64);
        return Err(row.error(format!("no key is longer than {limit}; remove the row")));
    }
    Ok(key.into_owned())
}

fn weight_of(row: &Row, column: &Column) -> Result<f64, Error> {
    let text = row.text(column)?.unwrap_or_default();
    let complaint = match text.trim().parse::<f64>() {
        Ok(weight) if weight < 0.0 => "is negative; use 0 for a key that is never read",
        Ok(weight) if weight.is_finite() => return Ok(weight),
        // 1,234 is a thousand in some countries and about one in others.
        _ => "is not a number; write it like 1234.5, with no thousands separator",
    };
    Err(row.error(format!("the weight {} {complaint}", quoted(&text))))
}

fn size_of(row: &Row, column: &Column) -> Result<Option<u32>, Error> {
    let Some(text) = row.text(column)?.filter(|text| !text.is_empty()) else { return Ok(None) };
    // Spreadsheets write 1200 as 1.2E+03, and some as 1.200, which must not pass for one byte.
    let bytes = match text.parse::<f64>() {
        Ok(bytes) if bytes >= 0.0 && !is_grouped(&text) => Some(bytes.round() as u64),
        Ok(_) => None,
        Err(_) => parse_size(&text).ok(),
    };
    match bytes {
        Some(bytes) if bytes <= VALUE_BYTES as u64 => Ok(Some(bytes as u32)),
        _ => Err(row.error(format!(
            "the size {} is not a number of bytes up to {}; write it like 1200 or 4KiB",
            quoted(&text),
            format_size(VALUE_BYTES as u64)
        ))),
    }
}

fn is_grouped(number: &str) -> bool {
    number.split_once('.').is_some_and(|(_, fraction)| fraction.len() == 3)
}

/// Taken for a key, a spreadsheet's row of totals would draw half of all reads.
fn ends_in_totals(weights: &[Weight]) -> bool {
    let [others @ .., last] = weights else { return false };
    let sum: f64 = others.iter().map(|other| other.weight).sum();
    str::from_utf8(&last.key).is_ok_and(is_totals_label)
        && others.len() > 1
        && (sum - last.weight).abs() <= last.weight * 1e-3
}

fn add_up(mut weights: Vec<Weight>) -> Result<Vec<Weight>, Error> {
    weights.sort_by(|a, b| a.key.cmp(&b.key));
    weights.dedup_by(|repeat, kept| {
        let same = repeat.key == kept.key;
        if same {
            kept.weight = f64::min(kept.weight + repeat.weight, f64::MAX);
            kept.value_bytes = kept.value_bytes.max(repeat.value_bytes);
        }
        same
    });
    if weights.iter().all(|row| row.weight == 0.0) {
        return Err(Error::new("no key has a weight above 0; give rows of `key` and `weight`"));
    }
    Ok(weights)
}
