//! The bytes of the protocol: requests in, and replies out in RESP2 or RESP3.

mod inline;
mod parser;
mod replies;
mod request;

pub(crate) use self::parser::{Malformed, Parser};
pub(crate) use self::replies::{Protocol, Refusal, Replies};
pub(crate) use self::request::Request;

/// An integer as Redis reads one: with no `+`, space or leading zero.
pub(crate) fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// Whether an argument is this keyword, in any letter case.
pub(crate) fn is(argument: &[u8], keyword: &str) -> bool {
    argument.eq_ignore_ascii_case(keyword.as_bytes())
}

/// The start of an argument, to be named in an error. As in Redis, it ends at a zero byte.
pub(crate) fn excerpt(argument: &[u8]) -> std::borrow::Cow<'_, str> {
    let len = argument.iter().take(128).take_while(|&&byte| byte != 0).count();
    String::from_utf8_lossy(&argument[..len])
}
