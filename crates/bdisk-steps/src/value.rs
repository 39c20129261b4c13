//! The values of scripts: their size, and their form as JSON.

use bdisk_wire::limits::VALUE_BYTES;
use rhai::{Array, Dynamic, Map};
use serde_json::Value;

use crate::SCAN_ROWS;

/// The most text, elements of arrays and fields of maps in one value, nested ones included. A scan fits.
pub(crate) const TEXT_BYTES: usize = 2 * VALUE_BYTES;
pub(crate) const ELEMENTS: usize = SCAN_ROWS;
pub(crate) const FIELDS: usize = 3 * SCAN_ROWS;
/// Rhai copies, compares and drops nested values by recursion.
const DEPTH: usize = 16;
/// Rhai's own limit on the text in a value leaves out the names in maps.
const NAME_BYTES: usize = 1 << 10;
/// About what a value takes beside its text.
const OVERHEAD_BYTES: usize = 32;
/// A map takes a whole node of a B-tree, however few its fields.
const MAP_BYTES: usize = 512;

const TOO_DEEP: &str = "a value is nested more than 16 deep";

/// About how many bytes a copy of `value` could take.
pub(crate) fn weigh(value: &Dynamic) -> Result<usize, &'static str> {
    weigh_within(value, DEPTH)
}

fn weigh_within(value: &Dynamic, depth: usize) -> Result<usize, &'static str> {
    let inner = |value| weigh_within(value, depth.checked_sub(1).ok_or(TOO_DEEP)?);
    let contents = if let Ok(text) = value.as_immutable_string_ref() {
        text.len()
    } else if let Some(array) = value.read_lock::<Array>() {
        array.iter().map(inner).sum::<Result<_, _>>()?
    } else if let Some(map) = value.read_lock::<Map>() {
        let entries = map.iter().map(|(name, value)| match name.len() {
            len @ ..=NAME_BYTES => {
                Ok(len + weigh_within(value, depth.checked_sub(1).ok_or(TOO_DEEP)?)?)
            }
            _ => Err("a name in a map is past the limit of 1 KiB"),
        });
        MAP_BYTES + entries.sum::<Result<usize, _>>()?
    } else {
        0
    };
    Ok(OVERHEAD_BYTES + contents)
}

pub(crate) fn from_json(text: &str) -> Result<Dynamic, String> {
    if parts(text) > ELEMENTS + FIELDS {
        return Err("the JSON is past the memory limit of 10,000 elements".into());
    }
    let json = serde_json::from_str(text).map_err(|error| format!("not JSON: {error}"))?;
    let value = import(json);
    weigh(&value)?;
    Ok(value)
}

/// At most how many values JSON has within it. Parsed, each takes far more than its text, so this comes first.
fn parts(json: &str) -> usize {
    let (mut parts, mut is_quoted, mut bytes) = (0, false, json.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' => _ = bytes.next(),
            b'[' | b'{' | b',' if !is_quoted => parts += 1,
            _ => {}
        }
    }
    parts
}

fn import(json: Value) -> Dynamic {
    match json {
        Value::Null => Dynamic::UNIT,
        Value::Bool(flag) => flag.into(),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => whole.into(),
            None => number.as_f64().map_or(Dynamic::UNIT, Dynamic::from),
        },
        Value::String(text) => text.into(),
        Value::Array(items) => items.into_iter().map(import).collect::<Array>().into(),
        Value::Object(fields) => {
            fields.into_iter().map(|(name, v)| (name.into(), import(v))).collect::<Map>().into()
        }
    }
}

pub(crate) fn to_json(value: Dynamic) -> Result<String, String> {
    weigh(&value)?;
    Ok(export(value)?.to_string())
}

fn export(value: Dynamic) -> Result<Value, String> {
    Ok(if value.is_unit() {
        Value::Null
    } else if let Ok(flag) = value.as_bool() {
        flag.into()
    } else if let Ok(whole) = value.as_int() {
        whole.into()
    } else if let Ok(number) = value.as_float() {
        let finite = serde_json::Number::from_f64(number);
        finite.ok_or_else(|| format!("{number} is not a number that JSON has"))?.into()
    } else if value.is_string() || value.is_char() {
        value.to_string().into()
    } else if value.is_array() {
        value.cast::<Array>().into_iter().map(export).collect::<Result<_, _>>()?
    } else if value.is_map() {
        let fields = value.cast::<Map>().into_iter();
        fields.map(|(name, v)| Ok((name.to_string(), export(v)?))).collect::<Result<_, String>>()?
    } else {
        return Err("only numbers, text, true, false, (), arrays and maps have a JSON form".into());
    })
}
