//! The serial order of one epoch.

use std::collections::BTreeMap;

use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, Position, Timestamp};

use crate::world::{Durable, Epoch, StoredRows};

pub(super) struct SerialOrder<'a> {
    pub(super) epoch: &'a Epoch,
    pub(super) commits: Vec<&'a Durable>,
    /// The state at each *place*: place `n` is after `n` commits.
    pub(super) states: Vec<StoredRows>,
    /// For each key, the indices of the commits that wrote it.
    writers: BTreeMap<&'a Blob, Vec<usize>>,
}

impl<'a> SerialOrder<'a> {
    pub(super) fn new(epoch: &'a Epoch) -> Self {
        let mut commits = Vec::<&Durable>::new();
        for commit in &epoch.commits {
            let Point { position, timestamp } = commit.point();
            let follows = |other: &&Durable| {
                other.point().timestamp > timestamp
                    || commit.accepted.precedes.contains(position.0 - other.point().position.0)
            };
            let (behind, ahead): (Vec<_>, Vec<_>) = commits.into_iter().partition(follows);
            commits = [ahead, vec![commit], behind].concat();
        }
        let mut states = vec![epoch.base.clone()];
        let mut writers = BTreeMap::<_, Vec<_>>::new();
        for (index, commit) in commits.iter().enumerate() {
            let mut state = states[index].clone();
            commit.apply(&mut state);
            states.push(state);
            for write in &commit.accepted.writes {
                writers.entry(&write.key).or_default().push(index);
            }
        }
        Self { epoch, commits, states, writers }
    }

    /// The commits that wrote a key, each with the place after it.
    pub(super) fn writers(&self, key: &Blob) -> impl Iterator<Item = (usize, &'a Durable)> {
        self.writers.get(key).into_iter().flatten().map(|&index| (index + 1, self.commits[index]))
    }

    /// What a key held just before the commit at this position was made.
    pub(super) fn value_before(&self, key: &Blob, position: Position) -> Option<&'a Blob> {
        let earlier = self.writers(key).filter(|(_, commit)| commit.point().position < position);
        match earlier.last() {
            Some((_, commit)) => {
                commit.accepted.writes.iter().find(|write| write.key == *key)?.value.as_ref()
            }
            None => self.epoch.base.get(key).map(|row| &row.value),
        }
    }

    /// No earlier place can show this version.
    pub(super) fn earliest_with(&self, version: Timestamp) -> usize {
        self.commits.iter().position(|commit| commit.point().timestamp == version).unwrap_or(0)
    }
}
