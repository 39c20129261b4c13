//! The numbers of INCRBYFLOAT.
//!
//! Redis adds in `long double` and prints 17 places, so 0.1 and 0.2 make 0.3. An `f64` would not; fixed point does.

use std::{fmt, iter};

use crate::resp::Refusal;

const PLACES: usize = 17;
const ONE: u128 = 10_u128.pow(PLACES as u32);
/// Further places, which are kept until the sum is rounded.
const GUARD_PLACES: usize = 36;
const UNIT: i128 = 10_i128.pow(GUARD_PLACES as u32);

/// `units` of the last place, and `guard` parts in [`UNIT`] of one more. Both have the number's sign.
#[derive(Clone, Copy)]
pub(super) struct Decimal {
    units: i128,
    guard: i128,
}

impl Decimal {
    const OUT_OF_RANGE: Refusal =
        Refusal::new("ERR INCRBYFLOAT is not supported beyond a magnitude of 1.7e21");

    pub(super) fn parse(text: &[u8]) -> Result<Self, Refusal> {
        let is_number = |text: &&str| text.parse::<f64>().is_ok_and(|number| !number.is_nan());
        let text = str::from_utf8(text).ok().filter(is_number);
        let text = text.ok_or(Refusal::new("ERR value is not a valid float"))?;
        let magnitude = Self::unsigned(text.trim_start_matches(['+', '-']));
        let Self { units, guard } = magnitude.ok_or(Self::OUT_OF_RANGE)?;
        let sign = if text.starts_with('-') { -1 } else { 1 };
        Ok(Self { units: sign * units, guard: sign * guard })
    }

    fn unsigned(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let kept = (whole.len() + PLACES) as isize + isize::from(exponent.parse::<i16>().ok()?);
        let zeros = |count| iter::repeat_n('0', count);
        let leading = zeros(kept.min(0).unsigned_abs());
        let mut digits =
            leading.chain(whole.chars()).chain(fraction.chars()).chain(zeros(usize::MAX));
        let mut take = |count| {
            digits.by_ref().take(count).try_fold(0_i128, |sum, digit| {
                sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into())
            })
        };
        Some(Self { units: take(kept.max(0) as usize)?, guard: take(GUARD_PLACES)? })
    }

    /// The sum, rounded to the nearest last place and from halfway to an even one, as `printf` does for Redis.
    pub(super) fn plus(self, other: Self) -> Result<Self, Refusal> {
        let guard = self.guard + other.guard;
        let (carry, rest) = (guard.div_euclid(UNIT), guard.rem_euclid(UNIT));
        let sum = self.units.checked_add(other.units).and_then(|sum| sum.checked_add(carry));
        let rounds_up = |units: i128| 2 * rest > UNIT || 2 * rest == UNIT && units % 2 != 0;
        let units = sum.and_then(|units| units.checked_add(rounds_up(units).into()));
        Ok(Self { units: units.ok_or(Self::OUT_OF_RANGE)?, guard: 0 })
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, magnitude) = (if self.units < 0 { "-" } else { "" }, self.units.unsigned_abs());
        let text = format!("{sign}{}.{:0PLACES$}", magnitude / ONE, magnitude % ONE);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Result<String, Refusal> {
        Ok(Decimal::parse(a.as_bytes())?.plus(Decimal::parse(b.as_bytes())?)?.to_string())
    }

    #[test]
    fn sums_are_exact() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "2E2", "5200"),
            ("-.5", "+0.25", "-0.25"),
            ("1.", "-1", "0"),
            ("1e-17", "1e-400", "0.00000000000000001"),
        ] {
            assert_eq!(sum(a, b).unwrap(), expected);
        }
    }

    #[test]
    fn the_sum_is_rounded_to_the_nearest_last_place() {
        for (a, b, expected) in [
            ("0", "0.123456789012345678", "0.12345678901234568"),
            ("0", "-0.123456789012345678", "-0.12345678901234568"),
            ("0", "0.999999999999999999", "1"),
            ("4e-18", "4e-18", "0.00000000000000001"),
            ("1", "-6e-18", "0.99999999999999999"),
            ("0", "-4e-18", "0"),
            ("0", "9e-19", "0"),
            ("0", "0.000003814697265625", "0.00000381469726562"),
            ("0", "-0.000011444091796875", "-0.00001144409179688"),
        ] {
            assert_eq!(sum(a, b).unwrap(), expected, "{a} + {b}");
        }
    }

    #[test]
    fn what_is_no_number_or_too_large_is_refused() {
        for text in ["", " 1", "1x", "nan", "inf", "--1", "1e22", "1e99999", "1.6e21"] {
            assert!(sum(text, "1e21").is_err(), "{text}");
        }
    }
}
