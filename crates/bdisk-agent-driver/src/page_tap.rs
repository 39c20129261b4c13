//! The carousel as a socket hears it, with no replica behind it.

use bdisk_agent_core::Result;
use bdisk_net::{Interface, Receiver};
use bdisk_wire::air::{Message, Page};
use bdisk_wire::block::{Dropped, Unpacker, Verifier};

use crate::error::from_net;
use crate::ticket::Ticket;

/// Hears pages in the order in which they are aired, for measuring a schedule. It repairs no loss.
pub struct PageTap {
    receiver: Receiver,
    verifier: Verifier,
    unpacker: Unpacker,
    /// The bytes of all datagrams so far, in both groups.
    pub bytes: usize,
    /// The longest of them.
    pub longest_datagram: usize,
}

impl PageTap {
    /// Joins both groups of a broadcast that is not encrypted.
    pub fn open(Ticket(ticket): &Ticket) -> Result<Self> {
        let interface = Interface::for_ticket(ticket, None).map_err(from_net)?;
        let mut receiver = Receiver::open(&interface, ticket.groups).map_err(from_net)?;
        receiver.want_pages(true);
        let (verifier, unpacker) = (Verifier::new(ticket.public_key), Unpacker::default());
        Ok(Self { receiver, verifier, unpacker, bytes: 0, longest_datagram: 0 })
    }

    /// The pages, if any, in the next datagrams to arrive.
    pub async fn hear(&mut self) -> Result<Vec<Page>, Dropped> {
        let mut messages = Vec::new();
        for datagram in self.receiver.recv().await {
            self.bytes += datagram.len();
            self.longest_datagram = self.longest_datagram.max(datagram.len());
            let shard = self.verifier.open(datagram)?;
            // A block that began before the socket was open would be rebuilt, and so heard out of order.
            if shard.header.index < shard.header.data_shards {
                self.unpacker.push(&shard, &mut messages)?;
            }
        }
        let pages = messages.into_iter().filter_map(|message| match message {
            Message::Page(page) => Some(page),
            _ => None,
        });
        Ok(pages.collect())
    }
}
