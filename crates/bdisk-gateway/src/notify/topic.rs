//! What a client subscribes to.

use bdisk_wire::{Blob, limits};

use crate::glob;
use crate::limits::NAME_BYTES;
use crate::resp::{Refusal, excerpt};

/// Followed by a key. Its messages are `set` and `del`.
pub(super) const KEYSPACE: &[u8] = b"__keyspace@0__:";
/// The messages of these two are keys.
pub(super) const SET_EVENTS: &[u8] = b"__keyevent@0__:set";
pub(super) const DEL_EVENTS: &[u8] = b"__keyevent@0__:del";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Channel,
    Pattern,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Topic {
    pub(crate) kind: Kind,
    pub(crate) name: Blob,
}

impl Topic {
    /// What every key that it tells of starts with. A topic that would stay silent for ever is refused.
    pub(super) fn key_prefix(&self) -> Result<Blob, Refusal> {
        if self.name.len() > NAME_BYTES {
            return Err(Refusal::new("ERR the channel or pattern is past the limit of 4 KiB"));
        }
        let start = match self.kind {
            Kind::Channel => self.name.to_vec(),
            Kind::Pattern => glob::literal_prefix(&self.name),
        };
        if let Some(prefix) = start.strip_prefix(KEYSPACE) {
            limits::check_key(prefix)?;
            return Ok(prefix.into());
        }
        let mut events = [SET_EVENTS, DEL_EVENTS].into_iter();
        let can_match = match self.kind {
            Kind::Channel => events.any(|channel| *channel == *self.name),
            Kind::Pattern => {
                KEYSPACE.starts_with(&start)
                    || events.any(|channel| glob::matches(&self.name, channel))
            }
        };
        can_match.then(Blob::default).ok_or_else(|| {
            let name = excerpt(&self.name);
            let channels = "__keyspace@0__:KEY, __keyevent@0__:set and __keyevent@0__:del";
            format!("ERR '{name}' is not supported: the only channels are {channels}").into()
        })
    }
}
