//! What the server stores for offline agents: final answers, open transactions and leases.
//!
//! | record | value |
//! | --- | --- |
//! | `a`, the answer's number in 8 bytes | [`Settled`] |
//! | `c` | the reading of the [`Clock`] |
//! | `h`, the digest of a ticket's name | that name, and its horizon |
//! | `l`, the transaction's id | [`Leases`] |
//! | `o`, the transaction's id | [`Open`] |
//!
//! The version of the store is also theirs.

use std::collections::BTreeMap;

use bdisk_txn::lease::{Entry, Table};
use bdisk_wire::offline::{Answer, Lease, Ran, Submission, digest};
use bdisk_wire::{Blob, CommitId, Malformed, Time, decode, encode};
use serde::{Deserialize, Serialize};

use super::clock::Clock;
use super::quotas::TicketQuotas;
use crate::TicketInfo;
use crate::store::Record;

const ANSWER: u8 = b'a';
const CLOCK: u8 = b'c';
const HORIZON: u8 = b'h';
const LEASES: u8 = b'l';
const OPEN: u8 = b'o';

/// No ticket has this name. Its horizon holds for every ticket.
const ANYONE: &str = "";
/// About what a decoded read, write or `after` takes beside its bytes in a record.
const ITEM_BYTES: usize = 48;

#[derive(Serialize, Deserialize)]
pub(super) struct Settled {
    number: u64,
    id: CommitId,
    ticket: String,
    /// An admin ticket ended it, and so it may have been any ticket's.
    by_admin: bool,
    pub(super) answer: Answer,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Open {
    /// Grows with every validation.
    number: u64,
    pub(super) ticket: String,
    pub(super) submission: Submission,
}

#[derive(Serialize, Deserialize)]
struct Leases {
    id: CommitId,
    ticket: String,
    /// Each with its place in the queue, and its end if it is held.
    entries: Vec<(u64, Lease, Option<Time>)>,
}

pub(super) struct Ledger {
    pub(super) clock: Clock,
    pub(super) leases: Table,
    /// The ticket of each transaction that is in `leases`.
    pub(super) lease_tickets: BTreeMap<CommitId, String>,
    settled: BTreeMap<CommitId, Settled>,
    settled_quotas: TicketQuotas,
    answers: u64,
    /// For each ticket that has lost an answer, the number from which it has all.
    horizons: BTreeMap<String, u64>,
    open: BTreeMap<CommitId, Open>,
    open_quotas: TicketQuotas,
    validations: u64,
    unstored: BTreeMap<Blob, Option<Blob>>,
}

fn name(kind: u8, rest: &[u8]) -> Blob {
    [&[kind], rest].concat().into()
}

impl Ledger {
    pub(super) fn new(now: Time, records: Vec<(Blob, Blob)>) -> Self {
        let mut ledger = Self {
            clock: Clock::new(now, Time(0)),
            leases: Table::new(1, Vec::new()),
            lease_tickets: BTreeMap::new(),
            settled: BTreeMap::new(),
            settled_quotas: TicketQuotas::default(),
            answers: 0,
            horizons: BTreeMap::new(),
            open: BTreeMap::new(),
            open_quotas: TicketQuotas::default(),
            validations: 0,
            unstored: BTreeMap::new(),
        };
        let mut entries = Vec::new();
        for (name, value) in records {
            if ledger.load(now, &name, &value, &mut entries).is_ok() {
                continue;
            }
            tracing::error!("the record {name:?} in the store is damaged, and is left out");
            if let [ANSWER, number @ ..] = &name[..]
                && let Ok(number) = number.try_into()
            {
                ledger.raise_horizon(ANYONE.into(), u64::from_be_bytes(number).saturating_add(1));
            }
        }
        Self { leases: Table::new(1, entries), ..ledger }
    }

    fn load(
        &mut self,
        now: Time,
        name: &[u8],
        value: &[u8],
        all: &mut Vec<Entry>,
    ) -> Result<(), Malformed> {
        match name.first() {
            Some(&ANSWER) => self.add_settled(decode(value)?, value.len()),
            Some(&CLOCK) => self.clock = Clock::new(now, decode(value)?),
            Some(&HORIZON) => {
                let (ticket, horizon) = decode(value)?;
                self.raise_horizon(ticket, horizon);
            }
            Some(&LEASES) => {
                let Leases { id: holder, ticket, entries } = decode(value)?;
                let entry = |(order, lease, until)| Entry { holder, order, lease, until };
                all.extend(entries.into_iter().map(entry));
                self.lease_tickets.insert(holder, ticket);
            }
            Some(&OPEN) => self.add_open(decode(value)?, value.len()),
            _ => {}
        }
        Ok(())
    }

    fn add_settled(&mut self, settled: Settled, bytes: usize) {
        self.answers = self.answers.max(settled.number + 1);
        self.settled_quotas.add(&settled.ticket, settled.number, settled.id, bytes);
        self.settled.insert(settled.id, settled);
    }

    fn add_open(&mut self, open: Open, bytes: usize) {
        self.validations = self.validations.max(open.number + 1);
        let items = |ran: &Ran| ran.reads.len() + ran.writes.len() + ran.step.after.len();
        let bytes = bytes + ITEM_BYTES * open.submission.steps.iter().map(items).sum::<usize>();
        self.open_quotas.add(&open.ticket, open.number, open.submission.id, bytes);
        self.open.insert(open.submission.id, open);
    }

    fn raise_horizon(&mut self, ticket: String, horizon: u64) -> u64 {
        self.answers = self.answers.max(horizon);
        *self.horizons.entry(ticket).and_modify(|own| *own = horizon.max(*own)).or_insert(horizon)
    }

    /// How many final answers there have been.
    pub(super) fn answers(&self) -> u64 {
        self.answers
    }

    /// Whether every answer is here that followed the first `count`: those of one ticket, or else of all.
    pub(super) fn reaches_back_to(&self, count: u64, ticket: Option<&str>) -> bool {
        let horizon = match ticket {
            Some(ticket) => self.horizons.get(ticket).max(self.horizons.get(ANYONE)),
            None => self.horizons.values().max(),
        };
        horizon.is_none_or(|&horizon| horizon <= count)
    }

    pub(super) fn settled(&self, id: CommitId) -> Option<&Settled> {
        self.settled.get(&id)
    }

    pub(super) fn open(&self, id: CommitId) -> Option<&Open> {
        self.open.get(&id)
    }

    pub(super) fn all_open(&self) -> impl ExactSizeIterator<Item = &Open> {
        self.open.values()
    }

    /// The ticket that a transaction belongs to, if it is known here.
    pub(super) fn owner(&self, id: CommitId) -> Option<&String> {
        let settled = self.settled(id).map(|settled| &settled.ticket);
        settled.or(self.open(id).map(|open| &open.ticket)).or(self.lease_tickets.get(&id))
    }

    /// The name of that ticket, which is the sender's if the transaction is new.
    pub(super) fn owner_or(&self, id: CommitId, sender: &TicketInfo) -> String {
        self.owner(id).unwrap_or(&sender.name).clone()
    }

    /// Ends the leases and requests of a transaction.
    pub(super) fn release(&mut self, id: CommitId) {
        self.leases.release(self.clock.now(), id);
    }

    /// Ends a transaction with its final answer.
    pub(super) fn settle(&mut self, id: CommitId, sender: &TicketInfo, answer: Answer) {
        let (number, ticket) = (self.answers, self.owner_or(id, sender));
        self.close(id);
        self.release(id);
        let settled =
            Settled { number, id, ticket: ticket.clone(), by_admin: sender.admin, answer };
        let bytes = self.store(name(ANSWER, &number.to_be_bytes()), &settled);
        self.add_settled(settled, bytes);
        while let Some(oldest) = self.settled_quotas.surplus(&ticket) {
            self.forget(oldest);
        }
    }

    fn forget(&mut self, id: CommitId) {
        let Settled { number, ticket, by_admin, .. } =
            self.settled.remove(&id).expect("it counts against a quota");
        self.settled_quotas.remove(&ticket, number);
        self.unstored.insert(name(ANSWER, &number.to_be_bytes()), None);
        let ticket = if by_admin { ANYONE.into() } else { ticket };
        let horizon = self.raise_horizon(ticket.clone(), number + 1);
        self.store(name(HORIZON, &digest(&ticket)), &(&ticket, horizon));
    }

    /// Keeps validated steps. Those that make room lose only their copy here: their leases and their agent go on.
    pub(super) fn keep(&mut self, sender: &TicketInfo, submission: Submission) {
        let ticket = self.owner_or(submission.id, sender);
        self.close(submission.id);
        let open = Open { number: self.validations, ticket: ticket.clone(), submission };
        let bytes = self.store(name(OPEN, &open.submission.id.0), &open);
        self.add_open(open, bytes);
        while let Some(oldest) = self.open_quotas.surplus(&ticket) {
            self.close(oldest);
        }
    }

    fn close(&mut self, id: CommitId) {
        if let Some(open) = self.open.remove(&id) {
            self.open_quotas.remove(&open.ticket, open.number);
            self.unstored.insert(name(OPEN, &id.0), None);
        }
    }

    fn store(&mut self, name: Blob, value: &impl Serialize) -> usize {
        let value = encode(value);
        self.unstored.insert(name, Some(value.as_slice().into()));
        value.len()
    }

    /// When the leases next need a turn, on their own clock.
    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.leases.next_expiry().map(|expiry| expiry.min(self.clock.next_checkpoint()))
    }

    /// What has changed since this was last called.
    pub(super) fn take_records(&mut self) -> Vec<Record> {
        let changed = self.leases.take_changed();
        let is_due =
            !self.leases.entries().is_empty() && self.clock.now() >= self.clock.next_checkpoint();
        if is_due || !changed.is_empty() {
            let reading = self.clock.checkpoint();
            self.store(name(CLOCK, &[]), &reading);
        }
        for id in changed {
            let entries: Vec<_> =
                self.leases.of(id).map(|e| (e.order, e.lease.clone(), e.until)).collect();
            if entries.is_empty() {
                self.lease_tickets.remove(&id);
                self.unstored.insert(name(LEASES, &id.0), None);
            } else {
                let ticket = self.lease_tickets[&id].clone();
                self.store(name(LEASES, &id.0), &Leases { id, ticket, entries });
            }
        }
        let records = std::mem::take(&mut self.unstored);
        records.into_iter().map(|(name, value)| Record { name, value }).collect()
    }
}
