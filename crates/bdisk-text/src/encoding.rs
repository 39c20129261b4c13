//! From the bytes of a file to its text.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::Error;
use crate::charset::{Common, Encoding};
use crate::error::line_at;
use crate::units::format_size;

/// Text, and whether its encoding was a guess.
#[derive(Debug)]
#[non_exhaustive]
pub struct Decoded<'a> {
    /// The text, without a byte-order mark.
    pub text: Cow<'a, str>,
    /// Where Windows-1252 was assumed, the first line that depends on it.
    pub guessed_at_line: Option<usize>,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, or else Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    decode_with(bytes, None).map(|decoded| decoded.text)
}

/// As [`decode`], but takes a `stated` encoding and tells of a guess. A byte-order mark wins.
pub fn decode_with<'a>(
    bytes: &'a [u8],
    stated: Option<&dyn Encoding>,
) -> Result<Decoded<'a>, Error> {
    if let Some(advice) = foreign_format(bytes) {
        return Err(Error::new(advice));
    }
    let (known, body): (Option<&dyn Encoding>, _) = match bytes {
        [0xef, 0xbb, 0xbf, body @ ..] => (Some(&Common::Utf8), body),
        [0xff, 0xfe, body @ ..] => (Some(&Common::Utf16Le), body),
        [0xfe, 0xff, body @ ..] => (Some(&Common::Utf16Be), body),
        _ => (stated.or_else(|| unmarked_utf16(bytes)), bytes),
    };
    let guessed_at_line = if known.is_none() { first_legacy_line(body) } else { None };
    let guess = if guessed_at_line.is_some() { Common::Windows1252 } else { Common::Utf8 };
    let encoding = known.unwrap_or(&guess);

    let (text, malformed) = encoding.decode(body);
    if malformed {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0);
        let name = encoding.name();
        let message =
            format!("not valid {name}: damaged, or in another encoding; save it as UTF-8");
        return Err(Error::at(&text, offset, message));
    }
    if let Some(offset) = text.find('\0') {
        return Err(Error::at(&text, offset, "a NUL byte: this is not text; save it as UTF-8"));
    }
    if let Some(line) = guessed_at_line.filter(|_| looks_garbled(&text)) {
        return Err(Error::on_line(line, "neither UTF-8 nor Windows-1252; save it as UTF-8"));
    }
    Ok(Decoded { text, guessed_at_line })
}

/// Reads and decodes a file of at most `max_bytes`.
pub fn read_file(path: &Path, max_bytes: u64) -> Result<String, Error> {
    File::open(path)
        .map_err(unreadable)
        .and_then(|file| read_bytes(file, max_bytes))
        .and_then(|bytes| decode(&bytes).map(Cow::into_owned))
        .map_err(|error| error.in_file(path))
}

/// Reads to the end, which must come within `max_bytes`.
pub fn read_bytes(source: impl Read, max_bytes: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    source.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > max_bytes {
        let limit = format_size(max_bytes);
        return Err(Error::new(format!("larger than the limit of {limit}; is it the right file?")));
    }
    Ok(bytes)
}

fn unreadable(error: std::io::Error) -> Error {
    Error::new(format!("cannot read it: {error}"))
}

fn foreign_format(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Some("this is a workbook or an archive; save or unpack it as text, such as CSV")
        }
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            Some("this is compressed; decompress it first")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Some("this is UTF-32; save the file as UTF-8")
        }
        _ => None,
    }
}

/// In UTF-16, every ASCII character has a zero byte, and always on the same side.
fn unmarked_utf16<'a>(bytes: &[u8]) -> Option<&'a dyn Encoding> {
    let sample = &bytes[..bytes.len().min(4096)];
    let zeros = |side| sample.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let dominates = |many: usize, few: usize| many > sample.len() / 16 && many > few * 4;
    match (zeros(0), zeros(1)) {
        (even, odd) if dominates(odd, even) => Some(&Common::Utf16Le),
        (even, odd) if dominates(even, odd) => Some(&Common::Utf16Be),
        _ => None,
    }
}

/// The first line that is not UTF-8, unless the file is damaged UTF-8, which a code page would
/// garble throughout.
fn first_legacy_line(bytes: &[u8]) -> Option<usize> {
    let offset = str::from_utf8(bytes).err()?.valid_up_to();
    let (mut sound, mut broken) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        broken += usize::from(!chunk.invalid().is_empty());
    }
    // A code page spells a UTF-8 sequence by accident, but rarely.
    (sound * 20 < broken).then(|| line_at(bytes, offset))
}

/// Western words have accents here and there. Other scripts, read as Windows-1252, are all accents.
fn looks_garbled(text: &str) -> bool {
    text.split(|c: char| c.is_ascii() || c.is_whitespace()).any(|run| {
        let first = run.chars().next();
        run.chars().count() >= 4 && run.chars().any(|c| Some(c) != first)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn unicode_is_read_with_or_without_a_mark() {
        for text in ["né = 1\n", "\u{feff}né = 1\n"] {
            for bytes in [text.into(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]
            {
                let decoded = decode_with(&bytes, None).unwrap();
                assert_eq!((&*decoded.text, decoded.guessed_at_line), ("né = 1\n", None));
            }
        }
    }

    #[test]
    fn a_code_page_is_a_guess_unless_stated() {
        let guess = decode_with(b"a\n\xe9\x80", None).unwrap();
        assert_eq!((&*guess.text, guess.guessed_at_line), ("a\né€", Some(2)));
        let stated = decode_with(b"\xe9", Some(&Common::Windows1252)).unwrap();
        assert_eq!((&*stated.text, stated.guessed_at_line), ("é", None));
    }

    #[test]
    fn damaged_and_binary_files_are_refused() {
        assert_eq!(decode(b"\xc3\xa9\n\xe9").unwrap_err().line(), Some(2));
        assert_eq!(decode(b"\n\xef\xee\xf0\xf2").unwrap_err().line(), Some(2));
        assert!(decode(b"PK\x03\x04").unwrap_err().message().contains("workbook"));
        assert!(decode(&[0; 64]).unwrap_err().message().contains("NUL"));
    }

    #[test]
    fn a_file_past_the_limit_is_named() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "four").unwrap();
        assert_eq!(read_file(file.path(), 4).unwrap(), "four");
        let error = read_file(file.path(), 3).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{}: larger", file.path().display())), "{error}");
    }
}
