//! Requests as a person types them: words on a line, perhaps in quotes.

use super::Request;

/// Adds the words of `line`. `None` if its quotes do not balance.
pub(super) fn split(mut line: &[u8], request: &mut Request) -> Option<()> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(());
        }
        let ends_bare = |byte: &u8| byte.is_ascii_whitespace() || b"\"'".contains(byte);
        let (bare, rest) = line.split_at(line.iter().position(ends_bare).unwrap_or(line.len()));
        request.extend(bare);
        line = match rest {
            [quote @ (b'"' | b'\''), rest @ ..] => quoted(*quote, rest, request)?,
            _ => rest,
        };
        request.end_argument();
    }
}

/// Returns what follows the closing quote, which must end the word.
fn quoted<'a>(quote: u8, mut text: &'a [u8], request: &mut Request) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return None,
            (b'"', [b'\\', escape @ ..]) => unescape(escape)?,
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        request.extend(&[byte]);
        text = rest;
    }
}

fn unescape(escape: &[u8]) -> Option<(u8, &[u8])> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let [b'x', high, low, rest @ ..] = escape
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return Some(((high * 16 + low) as u8, rest));
    }
    let (letter, rest) = escape.split_first()?;
    let byte = match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => *other,
    };
    Some((byte, rest))
}
