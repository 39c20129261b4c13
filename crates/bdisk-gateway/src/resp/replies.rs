//! Replies, encoded as they are made.

use std::borrow::Cow;

use bdisk_agent::ErrorKind;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// An error reply: a code in capitals, then a message.
#[derive(Debug)]
pub(crate) struct Refusal(pub(crate) Cow<'static, str>);

impl Refusal {
    pub(crate) const SYNTAX: Self = Self::new("ERR syntax error");
    pub(crate) const NOT_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub(crate) const READ_ONLY: Self =
        Self::new("READONLY You can't write against a read only replica.");
    pub(crate) const NO_EXPIRY: Self =
        Self::new("ERR expiry is not supported: a bdisk key stays until it is deleted");

    pub(crate) const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub(crate) fn arity(command: &str) -> Self {
        format!("ERR wrong number of arguments for '{command}' command").into()
    }
}

impl From<String> for Refusal {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl From<bdisk_wire::limits::Exceeded> for Refusal {
    fn from(exceeded: bdisk_wire::limits::Exceeded) -> Self {
        format!("ERR {exceeded}").into()
    }
}

/// None of these codes is one that makes a client send the command again by itself.
impl From<bdisk_agent::Error> for Refusal {
    fn from(error: bdisk_agent::Error) -> Self {
        let lead = match error.kind() {
            ErrorKind::Stale => "STALE the replica is",
            ErrorKind::Unknown => "UNKNOWN",
            ErrorKind::Timeout => "TIMEOUT",
            ErrorKind::Conflict => "CONFLICT",
            ErrorKind::Denied => "NOPERM",
            _ => "ERR",
        };
        format!("{lead} {error}").into()
    }
}

#[derive(Default)]
pub(crate) struct Replies {
    pub(crate) bytes: Vec<u8>,
    pub(crate) protocol: Protocol,
}

impl Replies {
    pub(crate) fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol }
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    fn header(&mut self, kind: u8, number: impl itoa::Integer) {
        self.line(kind, itoa::Buffer::new().format(number).as_bytes());
    }

    pub(crate) fn status(&mut self, status: &str) {
        self.line(b'+', status.as_bytes());
    }

    pub(crate) fn ok(&mut self) {
        self.status("OK");
    }

    pub(crate) fn error(&mut self, refusal: &Refusal) {
        // It may quote the client, who could otherwise forge a second reply.
        self.line(b'-', refusal.0.replace(['\r', '\n'], " ").as_bytes());
    }

    pub(crate) fn integer(&mut self, number: impl itoa::Integer) {
        self.header(b':', number);
    }

    pub(crate) fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.header(b'$', bytes.as_ref().len());
        self.bytes.extend_from_slice(bytes.as_ref());
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub(crate) fn optional(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null_of(b'$'),
        }
    }

    pub(crate) fn null_array(&mut self) {
        self.null_of(b'*');
    }

    fn null_of(&mut self, kind: u8) {
        match self.protocol {
            Protocol::Resp2 => self.line(kind, b"-1"),
            Protocol::Resp3 => self.line(b'_', b""),
        }
    }

    /// Lines that are meant for a person.
    pub(crate) fn text(&mut self, text: &str) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => {
                self.header(b'=', "txt:".len() + text.len());
                self.bytes.extend(format!("txt:{text}\r\n").bytes());
            }
        }
    }

    pub(crate) fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub(crate) fn bulks(&mut self, items: &[impl AsRef<[u8]>]) {
        self.array(items.len());
        items.iter().for_each(|item| self.bulk(item));
    }

    pub(crate) fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(2 * pairs),
            Protocol::Resp3 => self.header(b'%', pairs),
        }
    }

    pub(crate) fn push(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len),
            Protocol::Resp3 => self.header(b'>', len),
        }
    }
}
