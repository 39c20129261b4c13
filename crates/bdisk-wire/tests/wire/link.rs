//! The two ends of a link, with the datagrams between them in the test's hands.

use bdisk_wire::air::{Message, Value};
use bdisk_wire::block::{
    Dropped, Lane, MAX_SHARDS, Packer, Run, Shape, Signer, Unpacker, Verifier, public_key,
};
use bdisk_wire::{Position, Time, Timestamp};

pub(crate) fn run() -> Run {
    Run { signing_seed: [1; 32], protocol: 1, epoch: 5, number: 3, salt: [2; 8], ..Run::default() }
}
pub(crate) const SHAPE: Shape = Shape { datagram_bytes: 400, redundancy_percent: 50 };
pub(crate) const KEY: [u8; 32] = [3; 32];

pub(crate) fn encrypting(run: &Run) -> Signer {
    let mut signer = Signer::new(run);
    signer.encrypt(1, &KEY);
    signer
}

/// A message with a value of this length, different for each seed.
pub(crate) fn message(seed: u64, len: usize) -> Message {
    let mut value = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut value);
    Message::Value(Value { key: "key".into(), version: Timestamp(seed), value: value.into() })
}

/// The datagrams of one block with these shards.
pub(crate) fn block(signer: &mut Signer, lane: Lane, shards: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let block = signer.sign(lane, shards, SHAPE, Time(7), Position(9));
    block.bytes.chunks(block.datagram_len).map(<[u8]>::to_vec).collect()
}

/// The datagrams of one airing of these messages.
pub(crate) fn air(signer: &mut Signer, messages: &[Message]) -> Vec<Vec<u8>> {
    let mut packer = Packer::new(signer.shard_bytes(SHAPE));
    messages.iter().for_each(|message| packer.push(&message.encode()));
    let mut datagrams = Vec::new();
    while packer.shards() > 0 {
        datagrams.extend(block(signer, Lane::Pages, packer.take(SHAPE.data_shards(MAX_SHARDS))));
    }
    datagrams
}

pub(crate) struct Listener {
    pub(crate) verifier: Verifier,
    pub(crate) unpacker: Unpacker,
    pub(crate) heard: Vec<Message>,
}

impl Listener {
    pub(crate) fn new() -> Self {
        let mut verifier = Verifier::new(public_key(&run().signing_seed));
        verifier.add_key(1, KEY);
        Self { verifier, unpacker: Unpacker::default(), heard: Vec::new() }
    }

    pub(crate) fn hear(&mut self, datagram: &[u8]) -> Result<(), Dropped> {
        self.unpacker.push(&self.verifier.open(datagram)?, &mut self.heard)
    }

    /// Hears authentic datagrams. A shard that was rebuilt before it came counts as a duplicate.
    pub(crate) fn hear_all<'a>(&mut self, datagrams: impl IntoIterator<Item = &'a Vec<u8>>) {
        for datagram in datagrams {
            let outcome = self.hear(datagram);
            assert!(matches!(outcome, Ok(()) | Err(Dropped::Duplicate)), "{outcome:?}");
        }
    }

    /// Whether it has heard these messages once each, in any order.
    pub(crate) fn has_exactly(&self, messages: &[Message]) -> bool {
        self.heard.len() == messages.len() && messages.iter().all(|m| self.heard.contains(m))
    }
}
