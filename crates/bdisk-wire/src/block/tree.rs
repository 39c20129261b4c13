//! The hash tree over the datagrams of a block.

use super::MAX_SHARDS;
use crate::crypto::digest;

pub(super) const HASH_BYTES: usize = 20;
pub(super) type Hash = [u8; HASH_BYTES];

// The first byte keeps a leaf from passing for a node, as in RFC 6962.
pub(super) fn leaf(header: &[u8], body: &[u8]) -> Hash {
    digest(&[&[0], header, body])
}

fn node(left: &Hash, right: &Hash) -> Hash {
    digest(&[&[1], left, right])
}

/// The length of a proof in a tree of this many leaves.
pub(super) const fn proof_bytes(leaves: usize) -> usize {
    leaves.next_power_of_two().ilog2() as usize * HASH_BYTES
}

/// Follows proofs to their roots. Neighbouring datagrams share most of the way, so it remembers the last node that
/// it hashed at each level: a block heard in order costs one node a datagram, not five.
#[derive(Default)]
pub(super) struct Climber {
    steps: [Option<([Hash; 2], Hash)>; proof_bytes(MAX_SHARDS) / HASH_BYTES],
}

impl Climber {
    /// The root that `proof` leads to from the leaf at `index`.
    pub(super) fn climb(&mut self, leaf: Hash, index: usize, proof: &[u8]) -> Hash {
        let levels = proof.as_chunks().0.iter().zip(&mut self.steps).enumerate();
        levels.fold(leaf, |hash, (level, (&sibling, step))| {
            let pair = if (index >> level) & 1 == 0 { [hash, sibling] } else { [sibling, hash] };
            step.take_if(|(known, _)| *known != pair);
            step.get_or_insert_with(|| (pair, node(&pair[0], &pair[1]))).1
        })
    }
}

/// What the server signs for a block with this root.
pub(super) fn signed_message(root: &Hash) -> Vec<u8> {
    [b"bdisk block 1".as_slice(), root].concat()
}

/// A full binary tree in an array: node `n` has the children `2n` and `2n + 1`. Missing leaves are zeros.
pub(super) struct Tree(Vec<Hash>);

impl Tree {
    pub(super) fn new(leaves: &[Hash]) -> Self {
        let width = leaves.len().next_power_of_two();
        let mut nodes = vec![Hash::default(); 2 * width];
        nodes[width..][..leaves.len()].copy_from_slice(leaves);
        for n in (1..width).rev() {
            nodes[n] = node(&nodes[2 * n], &nodes[2 * n + 1]);
        }
        Self(nodes)
    }

    pub(super) fn root(&self) -> &Hash {
        &self.0[1]
    }

    /// The siblings on the way from a leaf to the root.
    pub(super) fn proof(&self, index: usize) -> impl Iterator<Item = &Hash> {
        std::iter::successors(Some(self.0.len() / 2 + index), |n| Some(n / 2))
            .take_while(|&n| n > 1)
            .map(|n| &self.0[n ^ 1])
    }
}
