//! From a stream of bytes to requests.
//!
//! ```text
//! *2 CRLF  $3 CRLF GET CRLF  $1 CRLF k CRLF        or        GET k CRLF
//! ```
//!
//! The parser keeps its place between reads, so the work is linear however the stream is cut. A length is checked before
//! any of its bytes are kept, and memory grows only with bytes that have arrived.

use super::{Request, inline, integer};
use crate::limits::{
    ARGUMENTS, LINE_BYTES, REQUEST_BYTES, UNAUTHENTICATED_ARGUMENTS, UNAUTHENTICATED_BYTES,
};

/// The stream cannot be read any further. The texts are those of Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid bulk length")]
    Length,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("expected '$', got '{0}'")]
    NotBulk(char),
    #[error("expected CRLF after a bulk string")]
    Unterminated,
    #[error("too big inline request")]
    LongLine,
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Clone, Copy, Default)]
enum Expecting {
    #[default]
    Request,
    Length,
    Bytes(usize),
    Terminator(&'static [u8]),
}

#[derive(Default)]
pub(crate) struct Parser {
    expecting: Expecting,
    /// The start of a line whose end has not arrived.
    partial: Vec<u8>,
    /// How many arguments the request announced.
    count: usize,
    request: Request,
}

impl Parser {
    /// Consumes `input` up to the end of the next request, or all of it. A request is never empty.
    ///
    /// A client that has yet to give the password is held to lower limits.
    pub(crate) fn next(
        &mut self,
        input: &mut &[u8],
        needs_password: bool,
    ) -> Result<Option<&Request>, Malformed> {
        while let Some(&first) = input.first() {
            let was_idle = matches!(self.expecting, Expecting::Request);
            match self.expecting {
                Expecting::Request | Expecting::Length => {
                    if was_idle {
                        self.request.clear();
                    }
                    self.read_line(input, needs_password)?;
                }
                Expecting::Bytes(wanted) => {
                    let (bytes, rest) = input.split_at(wanted.min(input.len()));
                    self.request.extend(bytes);
                    *input = rest;
                    self.expecting = match wanted - bytes.len() {
                        0 => Expecting::Terminator(b"\r\n"),
                        left => Expecting::Bytes(left),
                    };
                }
                Expecting::Terminator([byte, left @ ..]) if *byte == first => {
                    *input = &input[1..];
                    self.expecting = if left.is_empty() {
                        self.end_argument()
                    } else {
                        Expecting::Terminator(left)
                    };
                }
                Expecting::Terminator(_) => return Err(Malformed::Unterminated),
            }
            if matches!(self.expecting, Expecting::Request) && self.request.len() > 0 {
                return Ok(Some(&self.request));
            }
        }
        Ok(None)
    }

    fn end_argument(&mut self) -> Expecting {
        self.request.end_argument();
        if self.request.len() < self.count { Expecting::Length } else { Expecting::Request }
    }

    fn read_line(&mut self, input: &mut &[u8], needs_password: bool) -> Result<(), Malformed> {
        let end = input.iter().position(|&byte| byte == b'\n');
        let (piece, rest) = input.split_at(end.map_or(input.len(), |end| end + 1));
        if self.partial.len() + piece.len()
            > if needs_password { UNAUTHENTICATED_BYTES } else { LINE_BYTES }
        {
            return Err(Malformed::LongLine);
        }
        *input = rest;
        if end.is_some() && self.partial.is_empty() {
            return self.take_line(piece, needs_password);
        }
        self.partial.extend_from_slice(piece);
        if end.is_some() {
            let line = std::mem::take(&mut self.partial);
            self.take_line(&line, needs_password)?;
        }
        Ok(())
    }

    fn take_line(&mut self, line: &[u8], needs_password: bool) -> Result<(), Malformed> {
        let number = || integer(line[1..].strip_suffix(b"\r\n")?);
        match (self.expecting, line[0]) {
            (Expecting::Request, b'*') => {
                // Redis passes over an empty or a null array.
                let count = number().and_then(|count| usize::try_from(count.max(0)).ok());
                self.count = count.filter(|&count| count <= ARGUMENTS).ok_or(Malformed::Count)?;
                if needs_password && self.count > UNAUTHENTICATED_ARGUMENTS {
                    return Err(Malformed::UnauthenticatedCount);
                }
                if self.count > 0 {
                    self.expecting = Expecting::Length;
                }
            }
            (Expecting::Request, _) => {
                inline::split(line, &mut self.request).ok_or(Malformed::Quotes)?;
            }
            (_, b'$') => {
                let room = REQUEST_BYTES - self.request.size();
                let length = number().and_then(|length| usize::try_from(length).ok());
                let length = length.filter(|&length| length <= room).ok_or(Malformed::Length)?;
                if needs_password && self.request.size() + length > UNAUTHENTICATED_BYTES {
                    return Err(Malformed::UnauthenticatedLength);
                }
                self.expecting = Expecting::Bytes(length);
            }
            (_, other) => return Err(Malformed::NotBulk(other.into())),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    type Words = Vec<Vec<u8>>;

    /// The requests of a stream that arrives in pieces of the given sizes, and the error that ends it.
    fn parse(
        mut stream: &[u8],
        mut size: impl FnMut() -> usize,
    ) -> (Vec<Words>, Option<Malformed>) {
        let (mut parser, mut requests) = (Parser::default(), Vec::new());
        while !stream.is_empty() {
            let mut piece;
            (piece, stream) = stream.split_at(size().min(stream.len()));
            loop {
                match parser.next(&mut piece, false) {
                    Ok(Some(request)) => {
                        requests.push(request.starting_at(0).map(Vec::from).collect())
                    }
                    Ok(None) => break,
                    Err(error) => return (requests, Some(error)),
                }
            }
        }
        (requests, None)
    }

    fn noise(rng: &mut Rng, longest: usize) -> Vec<u8> {
        const TRICKY: &[u8] = b"*$\r\n\"'\\ -012xa\0\xff";
        (0..rng.usize(..=longest)).map(|_| TRICKY[rng.usize(..TRICKY.len())]).collect()
    }

    /// Some requests, and a stream that has each in either form.
    fn traffic(rng: &mut Rng) -> (Vec<Words>, Vec<u8>) {
        let (mut requests, mut stream) = (Vec::new(), Vec::new());
        for _ in 0..rng.usize(1..8) {
            let words: Words = (0..rng.usize(1..5)).map(|_| noise(rng, 12)).collect();
            if rng.bool() {
                stream.extend(format!("*{}\r\n", words.len()).bytes());
                for word in &words {
                    stream.extend(
                        [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat(),
                    );
                }
            } else {
                for word in &words {
                    stream.extend(format!(" \"{}\"", word.escape_ascii()).bytes());
                }
                stream.push(b'\n');
            }
            stream.extend(["", "\r\n", "*0\r\n", "*-1\r\n"][rng.usize(..4)].bytes());
            requests.push(words);
        }
        (requests, stream)
    }

    #[test]
    fn requests_survive_however_the_stream_is_cut() {
        for seed in 0..2000 {
            let mut rng = Rng::with_seed(seed);
            let (requests, stream) = traffic(&mut rng);
            assert_eq!(parse(&stream, || rng.usize(1..20)), (requests, None), "seed {seed}");
        }
    }

    #[test]
    fn a_damaged_stream_means_the_same_however_it_is_cut() {
        for seed in 0..5000 {
            let mut rng = Rng::with_seed(seed);
            let (_, mut stream) = traffic(&mut rng);
            let at = rng.usize(..stream.len());
            stream.splice(at..=at, noise(&mut rng, 4));
            let whole = parse(&stream, || usize::MAX);
            assert!(whole.0.iter().all(|words| !words.is_empty()), "seed {seed}");
            assert_eq!(parse(&stream, || rng.usize(1..5)), whole, "seed {seed}");
        }
    }

    #[test]
    fn a_length_is_refused_before_its_bytes_arrive() {
        for (stream, needs_password, error) in [
            ("*100001\r\n", false, Malformed::Count),
            ("*99999999999999999999\r\n", false, Malformed::Count),
            ("*1\r\n$18000000\r\n", false, Malformed::Length),
            ("*1\r\n$-1\r\n", false, Malformed::Length),
            ("*1\r\n:1\r\n", false, Malformed::NotBulk(':')),
            ("*1\r\n$1\r\nab", false, Malformed::Unterminated),
            ("get 'a'b\n", false, Malformed::Quotes),
            (&"a".repeat(LINE_BYTES + 1), false, Malformed::LongLine),
            ("*11\r\n", true, Malformed::UnauthenticatedCount),
            ("*1\r\n$16385\r\n", true, Malformed::UnauthenticatedLength),
        ] {
            assert_eq!(
                Parser::default().next(&mut stream.as_bytes(), needs_password).err(),
                Some(error)
            );
        }
    }
}
