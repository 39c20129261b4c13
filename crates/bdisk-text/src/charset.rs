//! The character encodings that are recognised without being named.

use std::borrow::Cow;

/// A character encoding.
pub trait Encoding {
    /// Its standard name, for errors.
    fn name(&self) -> &str;

    /// The text, with U+FFFD for what is malformed, and whether anything was.
    fn decode<'a>(&self, bytes: &'a [u8]) -> (Cow<'a, str>, bool);
}

/// What editors save in. The standard library does most of the work, so an agent needs no tables of code pages.
#[derive(Clone, Copy)]
pub(crate) enum Common {
    Utf8,
    Utf16Le,
    Utf16Be,
    Windows1252,
}

impl Encoding for Common {
    fn name(&self) -> &str {
        match self {
            Self::Utf8 => "UTF-8",
            Self::Utf16Le => "UTF-16LE",
            Self::Utf16Be => "UTF-16BE",
            Self::Windows1252 => "windows-1252",
        }
    }

    fn decode<'a>(&self, bytes: &'a [u8]) -> (Cow<'a, str>, bool) {
        match self {
            Self::Utf8 => match str::from_utf8(bytes) {
                Ok(text) => (text.into(), false),
                Err(_) => (String::from_utf8_lossy(bytes), true),
            },
            Self::Utf16Le => utf16(bytes, u16::from_le_bytes),
            Self::Utf16Be => utf16(bytes, u16::from_be_bytes),
            Self::Windows1252 => (bytes.iter().copied().map(windows_1252).collect(), false),
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (Cow<'static, str>, bool) {
    let (pairs, odd) = bytes.as_chunks();
    let whole = char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok);
    let mut malformed = false;
    let text = whole.chain(odd.iter().map(|_| None)).map(|c| {
        malformed |= c.is_none();
        c.unwrap_or(char::REPLACEMENT_CHARACTER)
    });
    (text.collect(), malformed)
}

/// Windows-1252 differs from the first 256 code points only from 0x80 to 0x9f.
fn windows_1252(byte: u8) -> char {
    const FROM_0X80: [char; 32] = [
        '€', '\u{81}', '‚', 'ƒ', '„', '…', '†', '‡', 'ˆ', '‰', 'Š', '‹', 'Œ', '\u{8d}', 'Ž',
        '\u{8f}', '\u{90}', '‘', '’', '“', '”', '•', '–', '—', '˜', '™', 'š', '›', 'œ', '\u{9d}',
        'ž', 'Ÿ',
    ];
    match byte {
        0x80..0xa0 => FROM_0X80[usize::from(byte - 0x80)],
        _ => byte.into(),
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

    use super::*;

    #[test]
    fn decoding_agrees_with_the_encoding_standard_up_to_the_first_fault() {
        let edges = [0, b'\n', 0x80, 0xa9, 0xc3, 0xd8, 0xdc, 0xed, 0xff];
        let mut inputs = vec![(0..=255).collect::<Vec<u8>>()];
        for len in 0..=4 {
            let word = |n: usize| (0..len).map(|place| edges[n / 9_usize.pow(place) % 9]).collect();
            inputs.extend((0..9_usize.pow(len)).map(word));
        }
        let start = |(text, malformed): (Cow<str>, bool)| {
            (text.split_inclusive('\u{fffd}').next().map(str::to_owned), malformed)
        };
        for (ours, standard) in [
            (Common::Utf8, UTF_8),
            (Common::Utf16Le, UTF_16LE),
            (Common::Utf16Be, UTF_16BE),
            (Common::Windows1252, WINDOWS_1252),
        ] {
            assert_eq!(ours.name(), standard.name());
            for bytes in &inputs {
                let expected = start(standard.decode_without_bom_handling(bytes));
                assert_eq!(start(ours.decode(bytes)), expected, "{bytes:x?}");
            }
        }
    }
}
