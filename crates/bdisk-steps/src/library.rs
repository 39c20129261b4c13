//! Every function that a script can call, apart from those of the database.
//!
//! Of Rhai's packages only those on numbers are used. The others have functions that loop or allocate as far as an
//! argument says, call back into the script, or hide data in types that cannot be weighed. Those that a step needs
//! are written here with Rhai's names and meanings, and each one passes its result through the meter.

use std::cmp::Ordering;
use std::ops::{Bound, Range, RangeBounds, RangeInclusive};
use std::rc::Rc;

use rhai::packages::{ArithmeticPackage, BasicMathPackage, LogicPackage, Package};
use rhai::{Array, Dynamic, EvalAltResult, FLOAT, INT, ImmutableString, Map, Module, Position};

use crate::iterate::{self, Stepped};
use crate::meter::{Fallible, made};
use crate::value::{self, ELEMENTS, TEXT_BYTES};

thread_local! {
    pub(crate) static LIBRARY: [Rc<Module>; 4] = [
        ArithmeticPackage::new().as_shared_module(),
        LogicPackage::new().as_shared_module(),
        BasicMathPackage::new().as_shared_module(),
        own_module().into(),
    ];
}

/// Registers functions under one or more names. `get$NAME` is how Rhai spells a property.
macro_rules! offer {
    ($module:ident, $($names:expr => |$($argument:ident: $type:ty),*| $body:expr),* $(,)?) => {
        $(for name in $names {
            $module.set_native_fn(name, |$($argument: $type),*| made($body));
        })*
    };
}

fn own_module() -> Module {
    let mut module = Module::new();
    iterate::offer(&mut module);
    offer! { module,
        ["to_string"] => |any: Dynamic| any.to_string(),
        ["to_json"] => |any: Dynamic| value::to_json(any)?,
        ["parse_json"] => |text: &str| value::from_json(text)?,
    }
    offer_ranges(&mut module);
    offer_text(&mut module);
    offer_arrays(&mut module);
    offer_maps(&mut module);
    module
}

fn offer_ranges(module: &mut Module) {
    offer! { module,
        ["range"] => |start: INT, end: INT| start..end,
        ["range"] => |start: INT, end: INT, step: INT| Stepped::range(start..end, step)?,
        ["range"] => |range: Range<INT>, step: INT| Stepped::range(range, step)?,
        ["range"] => |start: FLOAT, end: FLOAT, step: FLOAT| Stepped::range(start..end, step)?,
        ["contains"] => |range: Range<INT>, number: INT| range.contains(&number),
        ["contains"] => |range: RangeInclusive<INT>, number: INT| range.contains(&number),
        ["start", "get$start"] => |range: Range<INT>| range.start,
        ["start", "get$start"] => |range: RangeInclusive<INT>| *range.start(),
        ["end", "get$end"] => |range: Range<INT>| range.end,
        ["end", "get$end"] => |range: RangeInclusive<INT>| *range.end(),
        ["is_empty", "get$is_empty"] => |range: Range<INT>| range.is_empty(),
        ["is_empty", "get$is_empty"] => |range: RangeInclusive<INT>| range.is_empty(),
    }
}

fn offer_text(module: &mut Module) {
    offer! { module,
        ["+"] => |a: &str, b: Dynamic| format!("{a}{b}"),
        ["+"] => |a: Dynamic, b: &str| format!("{a}{b}"),
        ["-"] => |text: &str, part: Dynamic| text.replace(&pattern(part)?, ""),
        ["+=", "append"] => |a: &mut ImmutableString, b: Dynamic| *a += b.to_string(),
        ["len", "get$len"] => |text: &str| text.chars().count() as INT,
        ["is_empty", "get$is_empty"] => |text: &str| text.is_empty(),
        ["contains"] => |text: &str, part: Dynamic| text.contains(&pattern(part)?),
        ["starts_with"] => |text: &str, part: Dynamic| text.starts_with(&pattern(part)?),
        ["ends_with"] => |text: &str, part: Dynamic| text.ends_with(&pattern(part)?),
        ["index_of"] => |text: &str, part: Dynamic| {
            text.find(&pattern(part)?).map_or(-1, |at| text[..at].chars().count() as INT)
        },
        ["sub_string"] => |text: &str, start: INT| sub_string(text, start, INT::MAX),
        ["sub_string"] => |text: &str, start: INT, len: INT| sub_string(text, start, len),
        ["sub_string"] => |text: &str, range: Range<INT>| sub_string(text, start(&range), len(&range)),
        ["sub_string"] => |text: &str, range: RangeInclusive<INT>| {
            sub_string(text, start(&range), len(&range))
        },
        ["get"] => |text: &str, at: INT| {
            place(at, text.chars().count()).and_then(|at| text.chars().nth(at)).map_or(Dynamic::UNIT, Into::into)
        },
        ["split"] => |text: &str, at: Dynamic, most: INT| {
            collect(text.splitn(count(most).max(1), &pattern(at)?))?
        },
        ["split"] => |text: &str| collect(text.split_whitespace())?,
        ["split"] => |text: &str, at: Dynamic| collect(text.split(&pattern(at)?))?,
        ["chars", "get$chars", "to_chars"] => |text: &str| collect(text.chars())?,
        ["to_upper"] => |text: &str| text.to_uppercase(),
        ["to_lower"] => |text: &str| text.to_lowercase(),
        ["to_upper"] => |letter: char| only(letter.to_uppercase()).unwrap_or(letter),
        ["to_lower"] => |letter: char| only(letter.to_lowercase()).unwrap_or(letter),
        ["clear"] => |text: &mut ImmutableString| *text = ImmutableString::new(),
        ["truncate"] => |text: &mut ImmutableString, len: INT| *text = sub_string(text, 0, len).into(),
        ["trim"] => |text: &mut ImmutableString| *text = text.trim().into(),
        ["replace"] => |text: &mut ImmutableString, old: Dynamic, new: Dynamic| {
            *text = replace(text, &pattern(old)?, &pattern(new)?)?.into();
        },
    }
}

fn offer_arrays(module: &mut Module) {
    offer! { module,
        ["+"] => |a: Array, b: Array| [a, b].concat(),
        ["=="] => |a: &mut Array, b: Array| same_items(a, &b),
        ["!="] => |a: &mut Array, b: Array| !same_items(a, &b),
        ["len", "get$len"] => |array: &mut Array| array.len() as INT,
        ["is_empty", "get$is_empty"] => |array: &mut Array| array.is_empty(),
        ["contains"] => |array: &mut Array, item: Dynamic| array.iter().any(|own| same(own, &item)),
        ["index_of"] => |array: &mut Array, item: Dynamic| {
            array.iter().position(|own| same(own, &item)).map_or(-1, |at| at as INT)
        },
        ["extract"] => |array: &mut Array, start: INT| extract(array, start, INT::MAX),
        ["extract"] => |array: &mut Array, start: INT, len: INT| extract(array, start, len),
        ["extract"] => |array: &mut Array, range: Range<INT>| extract(array, start(&range), len(&range)),
        ["extract"] => |array: &mut Array, range: RangeInclusive<INT>| {
            extract(array, start(&range), len(&range))
        },
        ["get"] => |array: &mut Array, at: INT| {
            place(at, array.len()).map(|at| array[at].clone()).unwrap_or_default()
        },
        ["clear"] => |array: &mut Array| array.clear(),
        ["truncate"] => |array: &mut Array, len: INT| array.truncate(count(len)),
        ["dedup"] => |array: &mut Array| array.dedup_by(|a, b| same(a, b)),
        ["push"] => |array: &mut Array, item: Dynamic| array.push(item),
        ["append"] => |array: &mut Array, more: Array| array.extend(more),
        ["insert"] => |array: &mut Array, at: INT, item: Dynamic| {
            array.insert(offset(at, array.len()), item);
        },
        ["pop"] => |array: &mut Array| array.pop().unwrap_or_default(),
        ["shift"] => |array: &mut Array| remove(array, 0),
        ["remove"] => |array: &mut Array, at: INT| remove(array, at),
        ["reverse"] => |array: &mut Array| array.reverse(),
        ["sort"] => |array: &mut Array| sort(array)?,
    }
}

fn offer_maps(module: &mut Module) {
    offer! { module,
        ["+"] => |a: Map, b: Map| a.into_iter().chain(b).collect::<Map>(),
        ["+=", "mixin"] => |map: &mut Map, more: Map| map.extend(more),
        ["=="] => |a: &mut Map, b: Map| same_fields(a, &b),
        ["!="] => |a: &mut Map, b: Map| !same_fields(a, &b),
        ["len"] => |map: &mut Map| map.len() as INT,
        ["is_empty"] => |map: &mut Map| map.is_empty(),
        ["contains"] => |map: &mut Map, name: &str| map.contains_key(name),
        ["get"] => |map: &mut Map, name: &str| map.get(name).cloned().unwrap_or_default(),
        ["remove"] => |map: &mut Map, name: &str| map.remove(name).unwrap_or_default(),
        ["set"] => |map: &mut Map, name: &str, item: Dynamic| drop(map.insert(name.into(), item)),
        ["clear"] => |map: &mut Map| map.clear(),
        ["keys"] => |map: &mut Map| collect(map.keys().map(|name| name.as_str()))?,
        ["values"] => |map: &mut Map| collect(map.values().cloned())?,
    }
}

fn too_large() -> Box<EvalAltResult> {
    EvalAltResult::ErrorDataTooLarge(String::new(), Position::NONE).into()
}

fn mismatch(wanted: &str, given: &Dynamic) -> Box<EvalAltResult> {
    let (wanted, given) = (wanted.into(), given.type_name().into());
    EvalAltResult::ErrorMismatchDataType(wanted, given, Position::NONE).into()
}

/// Stops at the limit, not after it.
fn collect(items: impl Iterator<Item: Into<Dynamic>>) -> Fallible<Array> {
    let array: Array = items.take(ELEMENTS + 1).map(Into::into).collect();
    if array.len() > ELEMENTS { Err(too_large()) } else { Ok(array) }
}

fn pattern(part: Dynamic) -> Fallible<String> {
    let is_text = part.is_string() || part.is_char();
    if is_text { Ok(part.to_string()) } else { Err(mismatch("text", &part)) }
}

/// The result can be as long as the square of the limit, so its length is checked first.
fn replace(text: &str, old: &str, new: &str) -> Fallible<String> {
    let added = text.matches(old).count().saturating_mul(new.len());
    if added > TEXT_BYTES { Err(too_large()) } else { Ok(text.replace(old, new)) }
}

/// A place among `len` items. A negative one counts from the end.
fn offset(at: INT, len: usize) -> usize {
    (if at < 0 { at + len as INT } else { at }).clamp(0, len as INT) as usize
}

/// As [`offset`], if there is an item at that place.
fn place(at: INT, len: usize) -> Option<usize> {
    (-(len as INT)..len as INT).contains(&at).then(|| offset(at, len))
}

/// Where a range of items begins. Unlike a place, it never counts from the end.
fn start(range: &impl RangeBounds<INT>) -> INT {
    if let Bound::Included(&start) = range.start_bound() { start.max(0) } else { 0 }
}

fn len(range: &impl RangeBounds<INT>) -> INT {
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => INT::MAX,
    };
    end.saturating_sub(start(range))
}

fn only(mut letters: impl Iterator<Item = char>) -> Option<char> {
    letters.next().filter(|_| letters.next().is_none())
}

fn count(len: INT) -> usize {
    len.clamp(0, TEXT_BYTES as INT) as usize
}

fn sub_string(text: &str, start: INT, len: INT) -> String {
    text.chars().skip(offset(start, text.chars().count())).take(count(len)).collect()
}

fn extract(array: &Array, start: INT, len: INT) -> Array {
    array[offset(start, array.len())..].iter().take(count(len)).cloned().collect()
}

fn remove(array: &mut Array, at: INT) -> Dynamic {
    place(at, array.len()).map(|at| array.remove(at)).unwrap_or_default()
}

fn number(any: &Dynamic) -> Option<f64> {
    any.as_float().or(any.as_int().map(|whole| whole as f64)).ok()
}

fn sort(array: &mut Array) -> Fallible<()> {
    if array.iter().all(Dynamic::is_int) {
        array.sort_by_key(|item| item.as_int().ok());
    } else if array.iter().all(Dynamic::is_string) {
        array.sort_by_cached_key(|item| item.clone().into_immutable_string().ok());
    } else if let Some(other) = array.iter().find(|item| number(item).is_none()) {
        return Err(mismatch("only numbers, or only text", other));
    } else {
        let order = |(a, b): (f64, f64)| a.total_cmp(&b);
        array.sort_by(|a, b| number(a).zip(number(b)).map_or(Ordering::Equal, order));
    }
    Ok(())
}

fn same(a: &Dynamic, b: &Dynamic) -> bool {
    if let (Ok(a), Ok(b)) = (a.as_int(), b.as_int()) {
        a == b
    } else if let (Some(a), Some(b)) = (number(a), number(b)) {
        a == b
    } else if let (Ok(a), Ok(b)) = (a.as_immutable_string_ref(), b.as_immutable_string_ref()) {
        *a == *b
    } else if let (Ok(a), Ok(b)) = (a.as_array_ref(), b.as_array_ref()) {
        same_items(&a, &b)
    } else if let (Ok(a), Ok(b)) = (a.as_map_ref(), b.as_map_ref()) {
        same_fields(&a, &b)
    } else {
        a.type_id() == b.type_id() && a.to_string() == b.to_string()
    }
}

fn same_items(a: &Array, b: &Array) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
}

fn same_fields(a: &Map, b: &Map) -> bool {
    a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| same(a, b))
}
