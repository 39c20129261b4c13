//! Bytes made safe to show.

use std::borrow::Cow;

/// Escapes control characters and invalid UTF-8, for terminals and error messages.
///
/// Backslashes are left alone, so the result is for reading, not for parsing.
pub fn escape(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(needs_escape)
    {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len() + 8);
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                _ if !needs_escape(c) => text.push(c),
                _ if c.is_ascii() => text.extend((c as u8).escape_ascii().map(char::from)),
                _ => text.extend(c.escape_unicode()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text.into()
}

/// Line separators and direction overrides rearrange a terminal's text just as controls do.
fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_only_what_a_terminal_would_act_on() {
        assert!(matches!(escape("Zürich \"x\"".as_bytes()), Cow::Borrowed(_)));
        assert_eq!(escape(b"a\n\x1b[2J\xff\0"), r"a\n\x1b[2J\xff\x00");
        assert_eq!(escape("\u{9b}\u{202e}é".as_bytes()), r"\u{9b}\u{202e}é");
    }
}
