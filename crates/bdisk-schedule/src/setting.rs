//! Reads one setting of a schedule file, and blames its line if it is wrong.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use bdisk_text::Error;
use bdisk_text::units::{format_duration, parse_duration};
use toml::{Spanned, Value};

/// A setting of any TOML type, so that `rate = 100` is told about units rather than about strings.
pub(crate) type Setting = Spanned<Value>;

/// Keeps the server's arithmetic on deadlines far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(24 * 60 * 60);

/// The text of a schedule file.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a>(pub(crate) &'a str);

impl Source<'_> {
    pub(crate) fn error<T>(self, at: &Spanned<T>, message: impl Display) -> Error {
        Error::at(self.0, at.span().start, message)
    }

    pub(crate) fn read<T>(
        self,
        name: &str,
        setting: &Setting,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, Error> {
        let parsed = match setting.get_ref() {
            Value::String(text) => parse(text.trim()),
            other => parse(&other.to_string()),
        };
        parsed.map_err(|problem| self.error(setting, format_args!("`{name}`: {problem}")))
    }

    /// Replaces the default in `field` if the file has the setting.
    pub(crate) fn set<T>(
        self,
        field: &mut T,
        name: &str,
        setting: &Option<Setting>,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<(), Error> {
        if let Some(setting) = setting {
            *field = self.read(name, setting, parse)?;
        }
        Ok(())
    }
}

pub(crate) fn whole_number<T>(text: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: std::str::FromStr + PartialOrd + Display,
{
    text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
        format!("{text:?} is not a whole number from {} to {}", range.start(), range.end())
    })
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text).map_err(|error| error.to_string())?;
    if duration > MAX_DURATION {
        return Err(format!("{text} is too long; use at most {}", format_duration(MAX_DURATION)));
    }
    Ok(duration)
}

pub(crate) fn positive_duration(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err("must be longer than zero, such as \"100ms\"".to_owned()),
        duration => Ok(duration),
    }
}
