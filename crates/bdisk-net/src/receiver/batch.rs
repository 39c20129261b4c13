//! What one system call received, and the datagrams in it.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::{array, fmt, iter, slice};

use quinn_udp::{RecvMeta, UdpSocketState};
use tokio::net::UdpSocket;

use crate::MAX_DATAGRAM_BYTES;

/// How many messages one call can receive. A message is a datagram, or several that receive offload joined.
const SLOTS: usize = if cfg!(target_os = "linux") { 8 } else { 1 };
/// Enough for any message, so that none is cut short.
const SLOT_BYTES: usize = 1 << 16;

pub(super) struct Batch {
    slots: Box<[u8]>,
    messages: [RecvMeta; SLOTS],
    len: usize,
}

impl Batch {
    pub(super) fn new() -> Self {
        Self {
            slots: vec![0; SLOTS * SLOT_BYTES].into(),
            messages: [RecvMeta::default(); SLOTS],
            len: 0,
        }
    }

    /// Replaces the batch with the waiting messages that are `wanted`, and returns how many were not.
    pub(super) fn fill(
        &mut self,
        udp: &UdpSocketState,
        socket: &UdpSocket,
        wanted: impl Fn(&RecvMeta) -> bool,
    ) -> io::Result<usize> {
        self.len = 0;
        let mut slots = self.slots.chunks_mut(SLOT_BYTES);
        let mut buffers: [_; SLOTS] =
            array::from_fn(|_| IoSliceMut::new(slots.next().unwrap_or_default()));
        self.len = udp.recv(socket.into(), &mut buffers, &mut self.messages)?;
        let mut discarded = 0;
        for message in &mut self.messages[..self.len] {
            if !((1..=MAX_DATAGRAM_BYTES).contains(&message.stride) && wanted(message)) {
                message.len = 0;
                discarded += 1;
            }
        }
        Ok(discarded)
    }

    pub(super) fn datagrams(&self) -> Datagrams<'_> {
        Datagrams {
            messages: self.messages[..self.len].iter().zip(self.slots.chunks(SLOT_BYTES)),
            current: [].chunks(1),
        }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.messages[..self.len]).finish()
    }
}

/// The datagrams of one batch, in order of arrival. There is at least one, and none is empty.
#[derive(Clone)]
#[must_use = "the next `recv` overwrites these datagrams"]
pub struct Datagrams<'a> {
    messages: iter::Zip<slice::Iter<'a, RecvMeta>, slice::Chunks<'a, u8>>,
    current: slice::Chunks<'a, u8>,
}

impl<'a> Datagrams<'a> {
    /// The datagrams of a batch that has not been iterated yet, each after its sender and, where the system tells,
    /// the group that it was sent to.
    pub fn addressed(self) -> impl Iterator<Item = (SocketAddr, Option<IpAddr>, &'a [u8])> {
        self.messages.filter(|(message, _)| message.len > 0).flat_map(|(message, slot)| {
            let datagrams = slot[..message.len].chunks(message.stride);
            datagrams.map(|datagram| (message.addr, message.dst_ip, datagram))
        })
    }
}

impl<'a> Iterator for Datagrams<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        loop {
            if let Some(datagram) = self.current.next() {
                return Some(datagram);
            }
            let (message, slot) = self.messages.find(|(message, _)| message.len > 0)?;
            self.current = slot[..message.len].chunks(message.stride);
        }
    }
}

impl fmt::Debug for Datagrams<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Datagrams").field("remaining", &self.clone().count()).finish()
    }
}
