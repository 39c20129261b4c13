//! What a datagram holds, once it is known to be the server's.

use std::sync::{Arc, Mutex};

use super::Header;
use crate::Blob;
use crate::air::Message;
use crate::codec::Malformed;

type Decoded = Result<Option<Message>, Malformed>;

/// The authentic, decrypted content of one datagram.
#[derive(Clone, Debug)]
pub struct Shard {
    /// Where it belongs.
    pub header: Header,
    pub(super) bytes: Blob,
    pub(super) memo: Memo,
}

impl Shard {
    /// Makes the unpackers that take this shard decode its messages once between them. Their keys and values then
    /// share memory too.
    pub fn share(&mut self) {
        self.memo = Memo(Some(Arc::default()));
    }
}

/// The messages that a shard's items complete, each with the number of its item.
///
/// They do not depend on the unpacker, since a piece names its message by hash.
#[derive(Clone, Debug, Default)]
pub(super) struct Memo(Option<Arc<Mutex<Known>>>);

type Known = Vec<(usize, Decoded)>;

impl Memo {
    pub(super) fn decode(&self, item: usize, message: &[u8]) -> Decoded {
        let Some(Ok(mut known)) = self.0.as_ref().map(|known| known.lock()) else {
            return Message::decode(message);
        };
        let index = known.iter().position(|(number, _)| *number == item).unwrap_or_else(|| {
            known.push((item, Message::decode(message)));
            known.len() - 1
        });
        known[index].1.clone()
    }
}
