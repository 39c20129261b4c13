//! Turns a fuzzer's bytes into steps, numbers and datagrams that the server has signed.
//!
//! No fuzzer finds a signature. Without one it would never get past the first check.

mod server;

use std::sync::LazyLock;

use bdisk_txn::Protocol;
use bdisk_wire::block::{MAX_SHARDS, Run, public_key};
use ed25519_dalek::{Signer, SigningKey};
use ring::digest::{SHA256, digest};

pub use self::server::Server;

pub const SEED: [u8; 32] = [1; 32];
pub static PUBLIC_KEY: LazyLock<[u8; 32]> = LazyLock::new(|| public_key(&SEED));

/// What is left of the input. Past its end it gives zeros.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// Which of `kinds` steps is next, if any is.
    pub fn step(&mut self, kinds: u8) -> Option<u8> {
        Some(self.0.split_off_first()? % kinds)
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// Mostly small, so that numbers meet, and else near a limit.
    pub fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..250 => small.into(),
            large => {
                [i64::MAX as u64, u64::MAX][usize::from(large % 2)] - u64::from(255 - large) / 2
            }
        }
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap()
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// One of `words` as a rule, so that texts mean something, and else any bytes.
    pub fn word(&mut self, words: &[&'a str]) -> &'a [u8] {
        match self.byte() {
            0xf0.. => self.bytes(),
            index => words[usize::from(index) % words.len()].as_bytes(),
        }
    }

    pub fn run(&mut self) -> Run {
        let protocol = self.pick(&Protocol::ALL) as u8;
        Run { signing_seed: SEED, protocol, ..Run::default() }
    }

    /// An authentic datagram: any header, and either any shard or one item that holds any message.
    pub fn signed_datagram(&mut self, run: &Run) -> Vec<u8> {
        let [lineage, shape] = [self.byte(), self.byte()];
        let data = 1 + shape % 4;
        let repair = (shape >> 2) % 4 * (MAX_SHARDS as u8 - 4) / 3;
        let index = (shape >> 4) % (data + repair);
        let header = [
            &[b'B', b'D', 1, run.protocol][..],
            &PUBLIC_KEY[..4],
            &u64::from(lineage >> 6).to_be_bytes(),
            &run.salt,
            &u32::from(lineage >> 4 & 3).to_be_bytes(),
            &[0; 4],
            &self.number().to_be_bytes(),
            &self.number().saturating_mul(1000).to_be_bytes(),
            &self.number().to_be_bytes(),
            &[(lineage & 3) % 3, data, repair, index],
        ]
        .concat();
        let content = self.bytes();
        let length = (content.len() as u16).to_be_bytes();
        let shard = [if lineage & 4 == 0 { &length[..] } else { &[] }, content].concat();

        // Every sibling on the way to the root is zeros.
        let hash = |parts: &[&[u8]]| digest(&SHA256, &parts.concat()).as_ref()[..20].to_vec();
        let levels = (data + repair).next_power_of_two().ilog2() as usize;
        let root = (0..levels).fold(hash(&[&[0], &header, &shard]), |own, level| {
            if index >> level & 1 == 0 {
                hash(&[&[1], &own, &[0; 20]])
            } else {
                hash(&[&[1], &[0; 20], &own])
            }
        });
        let signature = SigningKey::from_bytes(&SEED).sign(&[b"bdisk block 1", &root[..]].concat());
        [&header, &signature.to_bytes()[..], &vec![0; 20 * levels], &shard].concat()
    }
}
