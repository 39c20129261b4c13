//! Decimal numbers that compare exactly. Floats would merge neighbouring 19-digit timestamps.

use std::cmp::Reverse;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Number {
    Negative(Reverse<Magnitude>),
    Zero,
    Positive(Magnitude),
}

/// `0.digits × 10^exponent`, with no zero at either end of the digits.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Magnitude {
    exponent: i64,
    digits: Box<str>,
}

impl Number {
    /// Reads `007`, `-1.50` or `1.2E+03`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let significant = digits.trim_start_matches('0');
        let magnitude = Magnitude {
            exponent: i64::from(exponent.parse::<i32>().ok()?) + significant.len() as i64
                - fraction.len() as i64,
            digits: significant.trim_end_matches('0').into(),
        };
        Some(match significant {
            "" => Self::Zero,
            _ if text.starts_with('-') => Self::Negative(Reverse(magnitude)),
            _ => Self::Positive(magnitude),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compares_by_value() {
        let ascending =
            "-10 -9.5 -0.01 0 .05 0.5 9 010 1e2 1700000000000000001 1700000000000000002";
        let numbers: Vec<_> = ascending.split(' ').map(|n| Number::parse(n).unwrap()).collect();
        assert!(numbers.is_sorted_by(|a, b| a < b));
        assert_eq!(Number::parse("1.50"), Number::parse("+15E-1"));
        for text in ["", "-", ".", "1,5", "1.2.3", "NaN", "1e", "--1"] {
            assert_eq!(Number::parse(text), None, "{text}");
        }
    }
}
