//! The numbers of INCRBYFLOAT.
//!
//! Redis adds in `long double` and prints 17 places, so 0.1 and 0.2 make 0.3. An `f64` would not; fixed point does.

use std::fmt;

use crate::resp::Refusal;

const PLACES: usize = 17;
const ONE: u128 = 10_u128.pow(PLACES as u32);

#[derive(Clone, Copy)]
pub(super) struct Decimal(i128);

impl Decimal {
    const OUT_OF_RANGE: Refusal =
        Refusal::new("ERR INCRBYFLOAT is not supported beyond a magnitude of 1.7e21");

    /// Digits past the last place are dropped.
    pub(super) fn parse(text: &[u8]) -> Result<Self, Refusal> {
        let is_number = |text: &&str| text.parse::<f64>().is_ok_and(|number| !number.is_nan());
        let text = str::from_utf8(text).ok().filter(is_number);
        let text = text.ok_or(Refusal::new("ERR value is not a valid float"))?;
        let magnitude = scaled(text.trim_start_matches(['+', '-'])).ok_or(Self::OUT_OF_RANGE)?;
        Ok(Self(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    pub(super) fn plus(self, other: Self) -> Result<Self, Refusal> {
        self.0.checked_add(other.0).map(Self).ok_or(Self::OUT_OF_RANGE)
    }
}

/// An unsigned number in units of the last place, if it fits.
fn scaled(text: &str) -> Option<i128> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let kept = (whole.len() + PLACES).saturating_add_signed(exponent.parse::<i16>().ok()?.into());
    let mut digits = whole.chars().chain(fraction.chars()).chain(std::iter::repeat('0')).take(kept);
    digits
        .try_fold(0_i128, |sum, digit| sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into()))
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, magnitude) = (if self.0 < 0 { "-" } else { "" }, self.0.unsigned_abs());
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
    fn what_is_no_number_or_too_large_is_refused() {
        for text in ["", " 1", "1x", "nan", "inf", "--1", "1e22", "1e99999", "1.6e21"] {
            assert!(sum(text, "1e21").is_err(), "{text}");
        }
    }
}
