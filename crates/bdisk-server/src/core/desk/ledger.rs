//! What the server stores for offline agents: final answers, open transactions and leases.
//!
//! | record | value |
//! | --- | --- |
//! | `a`, the answer's number in 8 bytes | [`Settled`] |
//! | `l`, the transaction's id | [`Leases`] |
//! | `o`, the transaction's id | [`Open`] |

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bdisk_txn::lease::{Entry, Table};
use bdisk_wire::offline::{Answer, Claim, Submission};
use bdisk_wire::{Blob, CommitId, Malformed, Time, decode, encode};
use serde::{Deserialize, Serialize};

use crate::store::Record;

const ANSWER: u8 = b'a';
const LEASES: u8 = b'l';
const OPEN: u8 = b'o';

/// For answers, and for open transactions: how many are kept, and in how many bytes. Then the oldest go.
const KEPT: usize = 1 << 16;
const KEPT_BYTES: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Settled {
    number: u64,
    id: CommitId,
    pub(super) ticket: String,
    pub(super) answer: Answer,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Open {
    pub(super) ticket: String,
    validated_at: Time,
    pub(super) submission: Submission,
}

#[derive(Serialize, Deserialize)]
struct Leases {
    id: CommitId,
    ticket: String,
    /// Each with its place in the queue.
    claims: Vec<(u64, Claim)>,
}

pub(super) struct Ledger {
    pub(super) leases: Table,
    /// The ticket of each transaction that is in `leases`.
    pub(super) lessees: BTreeMap<CommitId, String>,
    settled: BTreeMap<CommitId, Settled>,
    /// The latest answers, with no holes, and the size of each.
    settled_in_order: VecDeque<(CommitId, usize)>,
    settled_bytes: usize,
    answers: u64,
    open: BTreeMap<CommitId, (Open, usize)>,
    open_bytes: usize,
    unstored: BTreeMap<Blob, Option<Blob>>,
}

fn name(kind: u8, rest: &[u8]) -> Blob {
    [&[kind], rest].concat().into()
}

impl Ledger {
    pub(super) fn new(now: Time, records: Vec<(Blob, Blob)>) -> Self {
        let mut ledger = Self {
            leases: Table::new(1, Vec::new()),
            lessees: BTreeMap::new(),
            settled: BTreeMap::new(),
            settled_in_order: VecDeque::new(),
            settled_bytes: 0,
            answers: 0,
            open: BTreeMap::new(),
            open_bytes: 0,
            unstored: BTreeMap::new(),
        };
        let mut entries = Vec::new();
        for (name, value) in records {
            if ledger.load(&name, &value, &mut entries).is_err() {
                tracing::error!("the record {name:?} in the store is damaged, and is left out");
            }
        }
        // The clock may have been set back since, which must not make a lease outlast its length.
        for Entry { claim, .. } in &mut entries {
            let latest = now + Duration::from_micros(claim.lease.length_us);
            claim.until = claim.until.map(|until| until.min(latest));
        }
        Self { leases: Table::new(1, entries), ..ledger }
    }

    fn load(&mut self, name: &[u8], value: &[u8], all: &mut Vec<Entry>) -> Result<(), Malformed> {
        match name.first() {
            Some(&ANSWER) => self.add_settled(decode(value)?, value.len()),
            Some(&OPEN) => self.add_open(decode(value)?, value.len()),
            Some(&LEASES) => {
                let Leases { id: holder, ticket, claims } = decode(value)?;
                all.extend(claims.into_iter().map(|(order, claim)| Entry { holder, order, claim }));
                self.lessees.insert(holder, ticket);
            }
            _ => {}
        }
        Ok(())
    }

    fn add_settled(&mut self, settled: Settled, bytes: usize) {
        self.answers = settled.number + 1;
        self.settled_in_order.push_back((settled.id, bytes));
        self.settled_bytes += bytes;
        self.settled.insert(settled.id, settled);
    }

    fn add_open(&mut self, open: Open, bytes: usize) {
        self.open_bytes += bytes;
        self.open.insert(open.submission.id, (open, bytes));
    }

    /// How many final answers there have been.
    pub(super) fn answers(&self) -> u64 {
        self.answers
    }

    /// Whether every answer is here that followed the first `count`.
    pub(super) fn reaches_back_to(&self, count: u64) -> bool {
        self.answers.saturating_sub(count) <= self.settled_in_order.len() as u64
    }

    pub(super) fn settled(&self, id: CommitId) -> Option<&Settled> {
        self.settled.get(&id)
    }

    pub(super) fn open(&self, id: CommitId) -> Option<&Open> {
        self.open.get(&id).map(|(open, _)| open)
    }

    pub(super) fn all_open(&self) -> impl ExactSizeIterator<Item = &Open> {
        self.open.values().map(|(open, _)| open)
    }

    /// The ticket that a transaction belongs to, if it is known here.
    pub(super) fn owner(&self, id: CommitId) -> Option<&String> {
        let settled = self.settled(id).map(|settled| &settled.ticket);
        settled.or(self.open(id).map(|open| &open.ticket)).or(self.lessees.get(&id))
    }

    /// Ends a transaction with its final answer.
    pub(super) fn settle(&mut self, now: Time, id: CommitId, ticket: String, answer: Answer) {
        self.close(id);
        self.leases.release(now, id);
        let settled = Settled { number: self.answers, id, ticket, answer };
        let bytes = self.store(name(ANSWER, &settled.number.to_be_bytes()), &settled);
        self.add_settled(settled, bytes);
        while (self.settled.len() > KEPT || self.settled_bytes > KEPT_BYTES)
            && let Some((id, bytes)) = self.settled_in_order.pop_front()
            && let Some(oldest) = self.settled.remove(&id)
        {
            self.settled_bytes -= bytes;
            self.unstored.insert(name(ANSWER, &oldest.number.to_be_bytes()), None);
        }
    }

    /// Keeps validated steps. Those that make room lose only their copy here: their leases and their agent go on.
    pub(super) fn keep(&mut self, now: Time, ticket: String, submission: Submission) {
        self.close(submission.id);
        let open = Open { ticket, validated_at: now, submission };
        let bytes = self.store(name(OPEN, &open.submission.id.0), &open);
        while (self.open.len() >= KEPT || self.open_bytes + bytes > KEPT_BYTES)
            && let Some(oldest) = self.all_open().min_by_key(|open| open.validated_at)
        {
            self.close(oldest.submission.id);
        }
        self.add_open(open, bytes);
    }

    fn close(&mut self, id: CommitId) {
        if let Some((_, bytes)) = self.open.remove(&id) {
            self.open_bytes -= bytes;
            self.unstored.insert(name(OPEN, &id.0), None);
        }
    }

    fn store(&mut self, name: Blob, value: &impl Serialize) -> usize {
        let value = encode(value);
        self.unstored.insert(name, Some(value.as_slice().into()));
        value.len()
    }

    /// What has changed since this was last called.
    pub(super) fn take_records(&mut self) -> Vec<Record> {
        for id in self.leases.take_changed() {
            let claims: Vec<_> = self.leases.of(id).map(|e| (e.order, e.claim.clone())).collect();
            if claims.is_empty() {
                self.lessees.remove(&id);
                self.unstored.insert(name(LEASES, &id.0), None);
            } else {
                let ticket = self.lessees[&id].clone();
                self.store(name(LEASES, &id.0), &Leases { id, ticket, claims });
            }
        }
        let records = std::mem::take(&mut self.unstored);
        records.into_iter().map(|(name, value)| Record { name, value }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn says_when_it_has_forgotten_an_answer_also_after_a_restart() {
        let mut ledger = Ledger::new(Time(0), Vec::new());
        let id = |n| CommitId::derive(&[0; 32], n);
        for n in 0..=KEPT as u64 {
            ledger.settle(Time(0), id(n), "till".into(), Answer::Forgotten);
        }
        let stored = ledger.take_records().into_iter().filter_map(|r| Some((r.name, r.value?)));
        for ledger in [ledger, Ledger::new(Time(0), stored.collect())] {
            assert!(ledger.settled(id(0)).is_none() && ledger.settled(id(1)).is_some());
            assert!(!ledger.reaches_back_to(0) && ledger.reaches_back_to(1));
        }
    }
}
