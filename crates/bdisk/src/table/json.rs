//! JSON arrays and JSON Lines to objects, whose values keep their spelling.

use std::borrow::Cow;
use std::fmt;

use bdisk_text::Error;
use serde::Deserialize;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::quoted;

/// One row.
pub(crate) struct Object<'a> {
    /// The line that it starts on.
    pub(super) line: usize,
    pub(super) source: &'a str,
    pub(super) members: Vec<(Cow<'a, str>, &'a RawValue)>,
}

/// The line and the member names of the first object.
pub(super) fn first_names(text: &str) -> Result<(usize, Vec<String>), Error> {
    let Some(first) = rows(text).next() else { return Ok((1, Vec::new())) };
    let Object { line, members, .. } = Lines::new(text).object(first?)?;
    if members.is_empty() {
        return Err(Error::on_line(line, "an empty object; every row needs a key"));
    }
    Ok((line, members.into_iter().map(|(name, _)| name.into_owned()).collect()))
}

pub(super) fn each_object<'a>(
    text: &'a str,
    mut visit: impl FnMut(Object<'a>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut lines = Lines::new(text);
    rows(text).try_for_each(|row| visit(lines.object(row?)?))
}

/// A string's text, any other value's JSON, and `None` for null.
pub(super) fn text_of(value: &RawValue) -> Result<Option<Cow<'_, str>>, serde_json::Error> {
    Ok(match value.get() {
        "null" => None,
        json if json.starts_with('"') => Some(serde_json::from_str::<Text>(json)?.0),
        json => Some(compact(json)),
    })
}

/// Valid JSON without the white space between its tokens.
pub(super) fn compact(json: &str) -> Cow<'_, str> {
    if !json.bytes().any(|byte| byte.is_ascii_whitespace()) {
        return json.into();
    }
    let (mut in_string, mut escaped) = (false, false);
    let matters = |&c: &char| {
        in_string ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        in_string || !c.is_ascii_whitespace()
    };
    json.chars().filter(matters).collect()
}

/// The values at the top level, with an array standing for its elements.
fn rows(text: &str) -> impl Iterator<Item = Result<&RawValue, Error>> {
    serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().flat_map(move |value| {
        let (single, elements) = match value {
            Ok(array) if array.get().starts_with('[') => match serde_json::from_str(array.get()) {
                Ok(elements) => (None, elements),
                Err(error) => (Some(Err(error)), Vec::new()),
            },
            other => (Some(other), Vec::new()),
        };
        let rows = single.into_iter().chain(elements.into_iter().map(Ok));
        rows.map(move |row| row.map_err(|error| syntax_error(text, &error)))
    })
}

fn syntax_error(text: &str, error: &serde_json::Error) -> Error {
    let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let found = line.as_bytes().get(error.column().saturating_sub(1));
    let advice = match found {
        _ if error.is_eof() => "; is the file cut short?",
        Some(b'/' | b'#') => "; JSON has no comments",
        Some(b',' | b']' | b'}') => "; look for a comma too many",
        Some(b'\'' | 0xe2) => "; strings go in straight double quotes",
        _ => "",
    };
    let message = format!("not JSON at column {}: {}{advice}", error.column(), cause(error));
    Error::on_line(error.line(), message)
}

/// The message without its position, which may be relative to a fragment.
pub(super) fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).to_owned()
}

/// Counts lines in one pass over the text, as its rows go by.
struct Lines<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Lines<'a> {
    fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1 }
    }

    /// `row` borrows from the text, at or after the row before it.
    fn object(&mut self, row: &'a RawValue) -> Result<Object<'a>, Error> {
        let source = row.get();
        let (passed, rest) = self.rest.split_at(source.as_ptr().addr() - self.rest.as_ptr().addr());
        self.rest = rest;
        self.line += passed.matches('\n').count();

        let line = self.line;
        if !source.starts_with('{') {
            let example = r#"{"key":"a","value":"1"}"#;
            let message = format!("{} is not a row; write objects like {example}", quoted(source));
            return Err(Error::on_line(line, message));
        }
        let Members(members) =
            serde_json::from_str(source).map_err(|error| Error::on_line(line, cause(&error)))?;
        Ok(Object { line, source, members })
    }
}

/// A string that is borrowed unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Unlike a map, this keeps the order of members, and both of two with one name.
struct Members<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Text(name), value)) = map.next_entry()? {
            self.0.push((name, value));
        }
        Ok(self)
    }
}
