//! The way back to an agent.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bdisk_net::frame;
use bdisk_wire::uplink::{Reply, Tagged};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::accounts::{Account, LargeReplyPermit};

const WRITE_BYTES: usize = 64 << 10;

/// An answer, the permits that its request holds until the answer is written, which bound the queue, and the room
/// that was reserved for it.
pub(super) type QueuedReply = (Tagged<Reply>, Vec<OwnedSemaphorePermit>, Option<LargeReplyPermit>);

/// Sends the reply to one request, and holds what that request takes from the limits.
pub(super) struct Responder {
    pub(super) tag: u64,
    pub(super) answers: mpsc::UnboundedSender<QueuedReply>,
    pub(super) permits: Vec<OwnedSemaphorePermit>,
    /// Its share of the engine's queue. That is free as soon as there is an answer, so an agent that does not read
    /// holds up no other of its ticket.
    pub(super) queued: Option<OwnedSemaphorePermit>,
    pub(super) large_reply: Option<LargeReplyPermit>,
    /// Its ticket and the run in which its connection was greeted, unless the server itself asks.
    pub(super) greeted: Option<(Arc<Account>, u32)>,
}

impl Responder {
    pub(super) fn new(tag: u64, answers: mpsc::UnboundedSender<QueuedReply>) -> Self {
        Self { tag, answers, permits: Vec::new(), queued: None, large_reply: None, greeted: None }
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.greeted.as_ref().is_some_and(|(account, _)| *account.revoked.borrow())
    }

    /// The account of its ticket; `None` if its connection is about to be ended, and so must get no reply. A reply
    /// from another run would name commits of a term that the agent has not been told of.
    pub(super) fn account_in(&self, run: u32) -> Option<Arc<Account>> {
        let (account, greeted_in) = self.greeted.as_ref()?;
        (*greeted_in == run && !self.is_revoked()).then(|| account.clone())
    }

    /// Never waits, whatever the agent does.
    pub(super) fn answer(self, body: Reply) {
        _ = self.answers.send((Tagged { tag: self.tag, body }, self.permits, self.large_reply));
    }

    /// Sends one of several answers. Returns whether the connection is still there.
    pub(super) fn answer_part(&self, body: Reply, permit: OwnedSemaphorePermit) -> bool {
        self.answers.send((Tagged { tag: self.tag, body }, vec![permit], None)).is_ok()
    }
}

/// Writes answers until there can be no more, or one is about the whole connection.
pub(super) async fn write_answers(
    mut stream: impl AsyncWrite + Unpin,
    mut answers: mpsc::UnboundedReceiver<QueuedReply>,
    transfer_time: Duration,
) -> io::Result<()> {
    let mut is_last = false;
    while !is_last && let Some(first) = answers.recv().await {
        let (mut bytes, mut large_replies) = (Vec::new(), Vec::new());
        let mut next = Some(first);
        // The permits are free before the agent can see the answer, so one that counts is never refused.
        while let Some((answer, _permits, large_reply)) = next.take() {
            frame::append(&mut bytes, &bdisk_wire::encode(&answer));
            large_replies.extend(large_reply);
            is_last = answer.tag == 0;
            if !is_last && bytes.len() < WRITE_BYTES {
                next = answers.try_recv().ok();
            }
        }
        let write = async {
            stream.write_all(&bytes).await?;
            stream.flush().await
        };
        tokio::time::timeout(transfer_time, write).await??;
    }
    tokio::time::timeout(transfer_time, stream.shutdown()).await?
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::sync::Semaphore;

    use super::*;

    #[tokio::test]
    async fn a_large_answer_keeps_its_room_until_the_agent_has_read_it() {
        let large_replies = Arc::new(Semaphore::new(2));
        let large_reply =
            Some([(); 2].map(|()| large_replies.clone().try_acquire_owned().unwrap()));
        let ((answers, queued), (mut agent, stream)) =
            (mpsc::unbounded_channel(), tokio::io::duplex(64));
        let responder = Responder { large_reply, ..Responder::new(1, answers) };
        responder.answer(Reply::Text("x".repeat(1000)));
        tokio::spawn(write_answers(stream, queued, Duration::from_secs(600)));

        agent.read_u8().await.unwrap();
        assert_eq!(large_replies.available_permits(), 0);
        agent.read_to_end(&mut Vec::new()).await.unwrap();
        assert_eq!(large_replies.available_permits(), 2);
    }
}
