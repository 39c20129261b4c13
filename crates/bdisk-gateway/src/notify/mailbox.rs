//! The notifications that wait for one connection.

use bdisk_wire::Blob;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::limits::MAILBOX_BYTES;
use crate::resp::{Refusal, Replies};

pub(super) struct Message {
    pub(super) pattern: Option<Blob>,
    pub(super) channel: Blob,
    pub(super) payload: Blob,
}

#[derive(Default)]
struct Contents {
    messages: Vec<Message>,
    bytes: usize,
    /// Why nothing more will come.
    end: Option<&'static str>,
}

#[derive(Default)]
pub(crate) struct Mailbox {
    contents: Mutex<Contents>,
    changed: Notify,
}

impl Mailbox {
    /// Never waits, so a slow subscriber holds up no other.
    pub(super) fn post(&self, message: Message) {
        let mut contents = self.contents.lock();
        if contents.end.is_some() {
            return;
        }
        contents.bytes += size_of::<Message>() + message.channel.len() + message.payload.len();
        contents.bytes += message.pattern.as_ref().map_or(0, |pattern| pattern.len());
        contents.messages.push(message);
        if contents.bytes > MAILBOX_BYTES {
            let end = Some("ERR 32 MiB of notifications were not read; subscribe again");
            *contents = Contents { end, ..Contents::default() };
        }
        self.changed.notify_one();
    }

    pub(super) fn end(&self, why: &'static str) {
        self.contents.lock().end.get_or_insert(why);
        self.changed.notify_one();
    }

    /// Waits until there is something to collect.
    pub(crate) async fn filled(&self) {
        self.until(|contents| contents.end.is_some() || !contents.messages.is_empty()).await;
    }

    /// Waits until nothing more will come.
    pub(crate) async fn ended(&self) {
        self.until(|contents| contents.end.is_some()).await;
    }

    async fn until(&self, holds: fn(&Contents) -> bool) {
        while !holds(&self.contents.lock()) {
            self.changed.notified().await;
        }
    }

    /// Moves the messages to `out`. An error is the last that the client is to hear.
    pub(crate) fn collect(&self, out: &mut Replies) -> Result<(), Refusal> {
        let (messages, end) = {
            let mut contents = self.contents.lock();
            contents.bytes = 0;
            (std::mem::take(&mut contents.messages), contents.end)
        };
        for message in messages {
            match message.pattern {
                Some(pattern) => {
                    out.push(4);
                    out.bulk("pmessage");
                    out.bulk(pattern);
                }
                None => {
                    out.push(3);
                    out.bulk("message");
                }
            }
            out.bulk(message.channel);
            out.bulk(message.payload);
        }
        end.map_or(Ok(()), |why| Err(Refusal::new(why)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mailbox_that_is_not_read_ends_and_keeps_nothing() {
        let (mailbox, payload) = (Mailbox::default(), Blob::from(vec![0; 1024]));
        for _ in 0..MAILBOX_BYTES / 1024 {
            mailbox.post(Message { pattern: None, channel: "c".into(), payload: payload.clone() });
        }
        let mut out = Replies::default();
        assert!(mailbox.collect(&mut out).unwrap_err().0.contains("not read"));
        assert!(out.bytes.is_empty());
    }
}
