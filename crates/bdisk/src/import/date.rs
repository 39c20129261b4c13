//! Dates and times in their usual spellings, read so that they can be put in order.

use time::{Date, Month};

const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// The order of the numbers in a date that neither starts with a full year nor names its month.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(super) enum DateOrder {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
    /// Year, month, day
    Ymd,
}

/// Seconds on the scale of Julian days, and nanoseconds.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(i64, u32);

/// Reads a date, a time of day, or both. A time with no zone counts as UTC.
pub(super) fn parse(text: &str, order: DateOrder) -> Option<Moment> {
    let text = text.to_lowercase();
    let Some(colon) = text.find(':') else { return Some(Moment(midnight(&text, order)?, 0)) };
    let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let Moment(seconds, nanos) = time_of_day(&text[date.len()..])?;
    let midnight = if date.is_empty() { 0 } else { midnight(date, order)? };
    Some(Moment(midnight + seconds, nanos))
}

/// Whether text that does not parse is still likely to be a date, and wrong to sort as text.
pub(super) fn resembles(text: &str) -> bool {
    let text = text.to_lowercase();
    match numbers(&text)[..] {
        [] => false,
        _ if words(&text).any(|word| position(MONTHS, word).is_some()) => true,
        [day, .., year] => text.starts_with(day) && day.len() <= 2 && year.len() == 4,
        [_] => false,
    }
}

fn numbers(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphabetic()).filter(|run| !run.is_empty())
}

/// Which of `names` the word is, or is short for.
fn position(names: &str, word: &str) -> Option<u8> {
    let found = names.split(' ').zip(1..).find(|(name, _)| name.starts_with(word));
    found.filter(|_| word.len() >= 3).map(|(_, position)| position)
}

fn midnight(text: &str, order: DateOrder) -> Option<i64> {
    let (mut named_month, mut quarterly) = (None, false);
    for word in words(text) {
        match word {
            "st" | "nd" | "rd" | "th" | "of" | "at" | "t" | "年" | "月" | "日" => {}
            "q" => quarterly = true,
            _ if position(WEEKDAYS, word).is_some() => {}
            _ if named_month.is_none() => named_month = Some(position(MONTHS, word)?),
            _ => return None,
        }
    }
    let month_of = |digits: &str| match digits.parse::<u8>().ok()? {
        quarter @ 1..=4 if quarterly => Some(quarter * 3 - 2),
        month => (!quarterly).then_some(month),
    };
    let (year, month, day) = match (named_month, &numbers(text)[..]) {
        (Some(month), []) => ("0000", month, "1"),
        // Spreadsheets write January 2020 as `Jan-20`; `Jan 20` is a day in an unknown year.
        (Some(month), &[y]) if y.len() == 4 || text.ends_with(&format!("-{y}")) => (y, month, "1"),
        (Some(month), &[y, d]) if y.len() == 4 => (y, month, d),
        (Some(month), &[d, y]) => (y, month, d),
        (None, &[ymd]) if ymd.len() == 8 => (&ymd[..4], month_of(&ymd[4..6])?, &ymd[6..]),
        (None, &[y, m] | &[m, y]) if y.len() == 4 && m.len() <= 2 => (y, month_of(m)?, "1"),
        (None, &[y, m, d]) if y.len() == 4 => (y, month_of(m)?, d),
        (None, &[a, b, c]) => match order {
            DateOrder::Dmy => (c, month_of(b)?, a),
            DateOrder::Mdy => (c, month_of(a)?, b),
            DateOrder::Ymd => (a, month_of(b)?, c),
        },
        _ => return None,
    };
    let year = match (year.len(), year.parse().ok()?) {
        (4, year) => year,
        // The pivot of POSIX strptime.
        (2, year @ 69..) => 1900 + year,
        (2, year) => 2000 + year,
        _ => return None,
    };
    let date = Date::from_calendar_date(year, Month::try_from(month).ok()?, day.parse().ok()?);
    Some(i64::from(date.ok()?.to_julian_day()) * 86_400)
}

/// Reads `9:05`, `09:05:30.25`, `9:05 pm` or `09:05:00+01:00`, relative to midnight UTC.
fn time_of_day(text: &str) -> Option<Moment> {
    let end = text.find(|c| !matches!(c, '0'..='9' | ':' | '.' | ',')).unwrap_or(text.len());
    let (clock, fraction) = text[..end].split_once(['.', ',']).unwrap_or((&text[..end], ""));
    let parts: Option<Vec<u8>> = clock.split(':').map(|part| part.parse().ok()).collect();
    let (hour, minute, second) = match parts?[..] {
        [hour, minute @ 0..60] => (hour, minute, 0),
        [hour, minute @ 0..60, second @ 0..=60] => (hour, minute, second),
        _ => return None,
    };
    let rest = text[end..].trim_start();
    let (hour, zone) = match (hour, rest.split_at_checked(2)) {
        (1..=12, Some(("am", zone))) => (hour % 12, zone),
        (1..=12, Some(("pm", zone))) => (hour % 12 + 12, zone),
        (0..=24, _) => (hour, rest),
        _ => return None,
    };
    let seconds = i64::from(hour) * 3600 + i64::from(minute) * 60 + i64::from(second);
    Some(Moment(seconds - utc_offset(zone.trim())?, format!("{fraction:0<9.9}").parse().ok()?))
}

fn utc_offset(zone: &str) -> Option<i64> {
    let offset = ["z", "utc", "gmt"].iter().find_map(|utc| zone.strip_prefix(utc)).unwrap_or(zone);
    if offset.is_empty() {
        return Some(0);
    }
    let digits = offset.strip_prefix(['+', '-'])?.replace(':', "");
    let number = i64::from(digits.parse::<u16>().ok()?);
    let minutes = if digits.len() <= 2 { number * 60 } else { number / 100 * 60 + number % 100 };
    Some(if offset.starts_with('-') { -60 * minutes } else { 60 * minutes })
}

#[cfg(test)]
mod tests {
    use super::DateOrder::{Dmy, Mdy, Ymd};
    use super::*;

    #[test]
    fn spellings_of_one_day_are_equal() {
        let day = parse("2020-04-01", Dmy);
        assert!(day.is_some());
        let spellings = "2020/4/1|20200401|01.04.2020|1/4/20|1 Apr 2020|01-APR-20|April 1st, 2020|\
            Wed, 01 Apr 2020 00:00:00 GMT|2020-04|4/2020|Apr-20|Q2 2020|2020年4月1日|\
            2020-04-01T02:00:00.000+02:00|2020-03-31 7:00 PM -0500|1/4/2020 12:00 am";
        for text in spellings.split('|') {
            assert_eq!(parse(text, Dmy), day, "{text}");
        }
        assert_eq!(parse("4/1/2020", Mdy), day);
        assert_eq!(parse("20-04-01", Ymd), day);
    }

    #[test]
    fn times_are_in_order() {
        let times = ["12:30 am", "9:05", "9:05:00.25", "09:05:00.3", "12:00 pm", "1:00 pm"];
        assert!(times.map(|time| parse(time, Dmy).unwrap()).is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn impossible_dates_do_not_parse() {
        for text in ["", ":", "31/02/2020", "1/13/2020", "Q5 2020", "25:00", "9:00 CET", "Jan 20"] {
            assert_eq!(parse(text, Dmy), None, "{text}");
        }
        assert!(resembles("13 janv. 2020") && resembles("Jan 20"));
        assert!(!resembles("2020-W05") && !resembles("row 7"));
    }
}
