//! Durations, rates and sizes with their units, in any letter case.
//!
//! Errors do not repeat the input: clap does that, and a file's error names the line.

use std::time::Duration;

use crate::Error;

/// The longest duration that parses: ten years, which any `Instant` has room for.
pub const MAX_DURATION: Duration = Duration::from_secs(3650 * 86_400);

const SECOND: u64 = 1_000_000_000;

/// Parses `250ms`, `1.5 s`, `1h30m` or `0`.
pub fn parse_duration(text: &str) -> Result<Duration, Error> {
    let invalid =
        || Error::new("not a duration; write a number and a unit, as in 250ms, 10s or 2h");
    let text = text.trim().to_lowercase();
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let mut nanos = 0u128;
    let mut rest = text.as_str();
    loop {
        let (number, tail) = Decimal::split(rest).ok_or_else(invalid)?;
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let unit = match unit.trim() {
            "ns" => 1,
            "us" | "µs" | "μs" => 1_000,
            "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
            "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
            "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
            "h" | "hr" | "hour" | "hours" => 3_600 * SECOND,
            "d" | "day" | "days" => 86_400 * SECOND,
            _ => return Err(invalid()),
        };
        nanos = nanos.saturating_add(number.times(unit));
        rest = tail;
        if rest.is_empty() {
            break;
        }
    }
    let duration = u64::try_from(nanos).ok().map(Duration::from_nanos);
    duration
        .filter(|&duration| duration <= MAX_DURATION)
        .ok_or_else(|| Error::new("too long a duration; the limit is 3650d"))
}

/// Parses `100mbit`, `1.5 Gbit/s` or `64kbps` to bits a second, above zero.
pub fn parse_rate(text: &str) -> Result<u64, Error> {
    // MB/s and Mb/s differ only in case, so neither is taken.
    let invalid =
        || Error::new("not a rate; write bits a second, as in 9600bit, 64kbit or 100mbit");
    let text = text.trim().to_lowercase();
    let (number, unit) = Decimal::split(&text).ok_or_else(invalid)?;
    let suffixes = ["bit", "bits", "bit/s", "bits/s", "bps"];
    let prefix = suffixes.iter().find_map(|suffix| unit.strip_suffix(suffix));
    match u64::try_from(number.times(prefix.and_then(multiplier).ok_or_else(invalid)?)) {
        Ok(0) => Err(Error::new("a rate must be at least 1bit")),
        Ok(rate) => Ok(rate),
        Err(_) => Err(Error::new("too high a rate")),
    }
}

/// Parses `64MiB`, `1.5 GB` or `1400` to bytes. KiB is 1,024 bytes and kB is 1,000.
pub fn parse_size(text: &str) -> Result<u64, Error> {
    let invalid = || Error::new("not a size; write a number and a unit, as in 512B, 4KiB or 64MiB");
    let text = text.trim().to_lowercase();
    let (number, unit) = Decimal::split(&text).ok_or_else(invalid)?;
    let prefix =
        if matches!(unit, "" | "byte" | "bytes") { Some("") } else { unit.strip_suffix('b') };
    u64::try_from(number.times(prefix.and_then(multiplier).ok_or_else(invalid)?))
        .map_err(|_| Error::new("too large a size"))
}

/// Four significant digits, in a form that [`parse_duration`] reads: `1.5s`.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let (unit, name) = match duration.as_secs() {
        0 if duration.is_zero() => (1.0, "s"),
        0 if seconds < 1e-6 => (1e-9, "ns"),
        0 if seconds < 1e-3 => (1e-6, "us"),
        0 => (1e-3, "ms"),
        1..120 => (1.0, "s"),
        120..7_200 => (60.0, "m"),
        7_200..172_800 => (3_600.0, "h"),
        _ => (86_400.0, "d"),
    };
    rounded(seconds / unit, name)
}

/// Four significant digits, in a form that [`parse_rate`] reads: `100mbit`.
pub fn format_rate(bits_per_second: u64) -> String {
    scaled(bits_per_second, 1000, ["bit", "kbit", "mbit", "gbit", "tbit"])
}

/// Four significant digits, in a form that [`parse_size`] reads: `64MiB`.
pub fn format_size(bytes: u64) -> String {
    scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"])
}

fn scaled(amount: u64, step: u64, names: [&str; 5]) -> String {
    let power = amount.checked_ilog(step).unwrap_or(0).min(4);
    rounded(amount as f64 / step.pow(power) as f64, names[power as usize])
}

fn rounded(amount: f64, unit: &str) -> String {
    let decimals = [10.0, 100.0, 1000.0].iter().filter(|&&bound| amount < bound).count();
    let scale = 10f64.powi(decimals as i32);
    format!("{}{unit}", (amount * scale).round() / scale)
}

fn multiplier(prefix: &str) -> Option<u64> {
    let (letter, step) = match prefix.strip_suffix('i') {
        Some(letter) if !letter.is_empty() => (letter, 1024u64),
        _ => (prefix, 1000),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == letter)?;
    Some(step.pow(power as u32))
}

/// `digits / scale`, kept exact: `0.3s` is not 299,999,999 ns.
struct Decimal {
    digits: u128,
    scale: u128,
}

impl Decimal {
    /// The number that `text` starts with, and what follows it and its spaces.
    fn split(text: &str) -> Option<(Self, &str)> {
        let end = text.find(|c| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len());
        let number = text[..end].replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let digits = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        Some((Self { digits, scale }, text[end..].trim_start()))
    }

    /// Rounds down, and is `u128::MAX` on overflow.
    fn times(&self, unit: u64) -> u128 {
        self.digits.checked_mul(unit.into()).map_or(u128::MAX, |product| product / self.scale)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, millis) in [("250ms", 250), (" 0.3 S", 300), ("1m 30s", 90_000), ("0", 0)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        let huge = format!("{}d", "9".repeat(38));
        for text in ["", "5", "s", "-1s", "1,5s", "1.2.3s", "1m30", "1e3s", "3651d", &huge] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_and_sizes() {
        assert_eq!(parse_rate("1.5 Gbit/s"), Ok(1_500_000_000));
        assert_eq!(parse_rate("64KBPS"), Ok(64_000));
        for text in ["100", "10MB/s", "0mbit", "1ibit", "99999999999tbit"] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
        assert_eq!(parse_size("64mib"), Ok(64 << 20));
        assert_eq!(parse_size("1.5 kB"), Ok(1500));
        assert_eq!(parse_size("1400"), Ok(1400));
        for text in ["64m", "1mbit", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_formatted_parses_back() {
        for text in ["0s", "7ns", "1us", "1ms", "12.35ms", "1.5s", "90s", "5m", "3h", "3650d"] {
            assert_eq!(format_duration(parse_duration(text).unwrap()), text);
        }
        for text in ["300bit", "9.6kbit", "1.544mbit", "100mbit"] {
            assert_eq!(format_rate(parse_rate(text).unwrap()), text);
        }
        for text in ["0B", "1023B", "1.5KiB", "64MiB"] {
            assert_eq!(format_size(parse_size(text).unwrap()), text);
        }
    }
}
