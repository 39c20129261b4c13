//! The character encodings that a user can name.

use std::borrow::Cow;
use std::str::FromStr;

use bdisk_text::Error;

/// A character encoding, parsed from a name such as `utf-16le`, `latin1` or `shift_jis`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Encoding(&'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let encoding = encoding_rs::Encoding::for_label_no_replacement(name.as_bytes());
        encoding.map(Self).ok_or_else(|| {
            Error::new("unknown encoding; use a name such as utf-8, windows-1250 or shift_jis")
        })
    }
}

impl bdisk_text::Encoding for Encoding {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn decode<'a>(&self, bytes: &'a [u8]) -> (Cow<'a, str>, bool) {
        self.0.decode_without_bom_handling(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_code_page_is_no_guess() {
        let cyrillic: Encoding = "cp1251".parse().unwrap();
        let stated = bdisk_text::decode_with(b"\xe9", Some(&cyrillic)).unwrap();
        assert_eq!((&*stated.text, stated.guessed_at_line), ("й", None));
    }
}
