//! The keys that jobs may read and write, as far as their requests tell.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::command::Op;
use crate::data::job::{Call, Job};

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Keys are kept as hashes. It only decides what runs together, so a collision costs no more than a wait.
#[derive(Default)]
pub(super) struct Footprint {
    reads: BTreeSet<u64>,
    writes: BTreeSet<u64>,
    /// A job has a listing, which counts as reading every key.
    lists: bool,
}

impl Footprint {
    pub(super) fn add(&mut self, job: &Job) {
        job.calls.iter().for_each(|call| self.add_call(call));
    }

    fn add_call(&mut self, call: &Call) {
        let Call { op, request } = call;
        let (reads, writes) = match op {
            Op::Get | Op::Mget | Op::Exists | Op::Strlen | Op::Type | Op::Ttl => (true, false),
            Op::Set => (request.len() > 3, true),
            Op::Mset => (false, true),
            Op::Setnx | Op::Getset | Op::Msetnx | Op::Del | Op::Getdel | Op::Append => (true, true),
            Op::Incr | Op::Decr | Op::Incrbyfloat => (true, true),
            Op::Keys | Op::Scan | Op::Dbsize => return self.lists = true,
            Op::Ping | Op::Echo | Op::Select | Op::Unwatch => return,
        };
        let step = match op {
            Op::Mget | Op::Exists | Op::Del => 1,
            Op::Mset | Op::Msetnx => 2,
            _ => request.len(),
        };
        for key in request.starting_at(1).step_by(step).map(|key| HASHER.hash_one(key)) {
            self.reads.extend(reads.then_some(key));
            self.writes.extend(writes.then_some(key));
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.reads.extend(&other.reads);
        self.writes.extend(&other.writes);
        self.lists |= other.lists;
    }

    /// Whether the two could conflict, if they ran at the same time in commits of their own.
    pub(super) fn clashes_with(&self, other: &Self) -> bool {
        self.reads_from(other) || other.reads_from(self)
    }

    fn reads_from(&self, writer: &Self) -> bool {
        self.lists && !writer.writes.is_empty() || !self.reads.is_disjoint(&writer.writes)
    }

    /// The same for all that read the same. `None` if it reads nothing.
    pub(super) fn reads_digest(&self) -> Option<u64> {
        (self.lists || !self.reads.is_empty()).then(|| HASHER.hash_one((&self.reads, self.lists)))
    }
}
