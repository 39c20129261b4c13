//! Shards into signed datagrams.

use bytes::Bytes;

use super::cipher::{Cipher, TAG_BYTES};
use super::tree::{self, HASH_BYTES, Tree};
use super::{Header, Lane, MAX_SHARDS, SIGNATURE_BYTES, repair};
use crate::crypto::SigningKey;
use crate::{Lineage, Position, Time};

/// What every datagram of one run of a server has in common. It holds a secret, so it is not `Debug`.
#[derive(Clone, Default)]
pub struct Run {
    /// The seed of the server's Ed25519 key.
    pub signing_seed: [u8; 32],
    /// See [`Header::protocol`].
    pub protocol: u8,
    /// See [`Header::epoch`].
    pub epoch: u64,
    /// See [`Header::run`].
    pub number: u32,
    /// See [`Header::salt`].
    pub salt: [u8; 8],
    /// The history that it airs. A new term begins a new run, in every cell.
    pub lineage: Lineage,
}

/// How large datagrams are, and how many are for repair.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The longest datagram.
    pub datagram_bytes: usize,
    /// Repair shards for every hundred data shards, at most 100.
    pub redundancy_percent: u8,
}

impl Shape {
    /// A block of one shard gets none: repeating it is cheaper than decoding it.
    fn repair_shards(self, data_shards: usize) -> usize {
        match data_shards {
            1 => 0,
            n => (n * usize::from(self.redundancy_percent)).div_ceil(100),
        }
    }

    /// The most data shards in a block of at most this many datagrams.
    pub fn data_shards(self, datagrams: usize) -> usize {
        let datagrams = datagrams.min(MAX_SHARDS);
        (1..=datagrams).rev().find(|&n| n + self.repair_shards(n) <= datagrams).unwrap_or(1)
    }
}

/// The datagrams of one block, all of one length and back to back, as segmentation offload takes them.
#[derive(Clone, Debug, Default)]
pub struct Block {
    /// The datagrams.
    pub bytes: Bytes,
    /// The length of each.
    pub datagram_len: usize,
    /// How many of them, at the end, are for repair.
    pub repair_shards: usize,
}

/// The public key that belongs to a signing seed.
pub fn public_key(signing_seed: &[u8; 32]) -> [u8; 32] {
    SigningKey::new(signing_seed).public_key()
}

/// Adds repair shards to a block, then encrypts, numbers and signs it.
pub struct Signer {
    key: SigningKey,
    /// The fields that do not change from block to block.
    template: Header,
    cipher: Option<Cipher>,
    next_number: [u64; 3],
}

impl Signer {
    /// A signer that does not encrypt.
    pub fn new(run: &Run) -> Self {
        let [a, b, c, d, ..] = public_key(&run.signing_seed);
        let template = Header {
            protocol: run.protocol,
            database: [a, b, c, d],
            epoch: run.epoch,
            salt: run.salt,
            run: run.number,
            key_generation: 0,
            number: 0,
            sent_at: Time(0),
            position: Position(0),
            lane: Lane::Reports,
            data_shards: 0,
            repair_shards: 0,
            index: 0,
        };
        Self {
            key: SigningKey::new(&run.signing_seed),
            template,
            cipher: None,
            next_number: [0; 3],
        }
    }

    /// Encrypts every later block with this broadcast key, whose generation is above zero.
    pub fn encrypt(&mut self, generation: u32, key: &[u8; 32]) {
        self.template.key_generation = generation;
        self.cipher = Some(Cipher::new(key, self.template.salt));
    }

    /// The longest shard that fits a datagram. Reed-Solomon needs it to be even.
    pub fn shard_bytes(&self, shape: Shape) -> usize {
        let tag = if self.cipher.is_some() { TAG_BYTES } else { 0 };
        let overhead = Header::BYTES + SIGNATURE_BYTES + tree::proof_bytes(MAX_SHARDS) + tag;
        (shape.datagram_bytes - overhead) & !1
    }

    /// Makes a block of at least one and at most [`Shape::data_shards`] shards.
    pub fn sign(
        &mut self,
        lane: Lane,
        mut shards: Vec<Vec<u8>>,
        shape: Shape,
        sent_at: Time,
        position: Position,
    ) -> Block {
        let shard_len = shards.iter().map(Vec::len).max().unwrap_or(0).next_multiple_of(2);
        shards.iter_mut().for_each(|shard| shard.resize(shard_len, 0));
        let repair_shards = shape.repair_shards(shards.len());
        let mut header = Header {
            number: self.next_number[lane as usize],
            sent_at,
            position,
            lane,
            data_shards: shards.len() as u8,
            repair_shards: repair_shards as u8,
            ..self.template
        };
        self.next_number[lane as usize] += 1;
        shards.extend(repair::encode(&shards, repair_shards));

        let body_at = Header::BYTES + SIGNATURE_BYTES + tree::proof_bytes(shards.len());
        let mut bytes = Vec::with_capacity(shards.len() * (body_at + shard_len + TAG_BYTES));
        let mut leaves = Vec::with_capacity(shards.len());
        for shard in &shards {
            let start = bytes.len();
            header.write(&mut bytes);
            bytes.resize(start + body_at, 0);
            bytes.extend_from_slice(shard);
            if let Some(cipher) = &self.cipher {
                cipher.encrypt(&header, &mut bytes, start + body_at);
            }
            leaves.push(tree::leaf(&bytes[start..][..Header::BYTES], &bytes[start + body_at..]));
            header.index += 1;
        }

        let tree = Tree::new(&leaves);
        let signature = self.key.sign(&tree::signed_message(tree.root()));
        let datagram_len = bytes.len() / shards.len();
        for (index, datagram) in bytes.chunks_exact_mut(datagram_len).enumerate() {
            let (signed, proof) = datagram[Header::BYTES..body_at].split_at_mut(SIGNATURE_BYTES);
            signed.copy_from_slice(&signature);
            for (place, hash) in proof.chunks_exact_mut(HASH_BYTES).zip(tree.proof(index)) {
                place.copy_from_slice(hash);
            }
        }
        Block { bytes: bytes.into(), datagram_len, repair_shards }
    }
}
