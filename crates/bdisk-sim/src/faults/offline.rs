//! Offline agents among the faults: they sell from one stock, and lease that and a key that online agents write.
//!
//! Their requests come late and twice, and their answers get lost, on top of all that strikes the server.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bdisk_offline_core::{Lease, LeaseMode, Outcome, State, Step, Transaction};
use bdisk_wire::offline::Answer;
use bdisk_wire::uplink::{Reply, Request};
use bdisk_wire::{Blob, Position, Time};
use fastrand::Rng;

use super::Tally;
use super::plan::{ms, pick};
use crate::device::{Device, Next};
use crate::oracle::{MARKER_PREFIX, Violation};
use crate::world::{Disk, Durable, Epoch, StoredRows, World, duration_in, happens};

const STOCK: &str = "till/stock";
const FIRST_STOCK: u64 = 12;
const LEASED: &str = "map/0";
const STOCK_MODES: [LeaseMode; 3] =
    [LeaseMode::Write, LeaseMode::WriteOverWriters, LeaseMode::WriteOverReaders];
const LEASE_TIME: Duration = ms(300);
const ANSWER_TIME: Duration = ms(200);
/// Above the numbers of online transactions.
const FIRST_NUMBER: u64 = 1 << 32;

const SELL: &str = r#"
    let stock = get("till/stock");
    let left = if stock == () { params.first_stock } else { parse_int(stock) } - 1;
    put("till/stock", left);
    put(params.marker, params.number);
    left
"#;

struct Till {
    device: Device,
    /// The tag of the request that it waits on, and until when.
    waiting: Option<(u64, Time)>,
    sent_at: Time,
    is_open: bool,
    /// The marker's number for each transaction, by its number in the queue.
    numbers: BTreeMap<u64, u64>,
    is_done: bool,
}

/// Nobody may write the leased key after `from`, until this time or the end of the transaction.
struct Promise {
    id: String,
    epoch: u64,
    from: Position,
    until: Time,
}

pub(super) struct Tills {
    rng: Rng,
    tills: Vec<Till>,
    tags: u64,
    numbers: u64,
    promises: Vec<Promise>,
    /// How each transaction ended, by its marker's number.
    ended: BTreeMap<u64, State>,
    pub(super) tally: Tally,
}

impl Tills {
    /// Half the seeds have none, so that online agents also meet no lease.
    pub(super) fn new(seed: u64, disk: &Disk) -> Self {
        let till = |_| Till {
            device: Device::new(disk),
            waiting: None,
            sent_at: Time(0),
            is_open: false,
            numbers: BTreeMap::new(),
            is_done: false,
        };
        Self {
            rng: Rng::with_seed(!seed),
            tills: (0..3 * (seed % 2)).map(till).collect(),
            tags: 0,
            numbers: FIRST_NUMBER,
            promises: Vec::new(),
            ended: BTreeMap::new(),
            tally: Tally::default(),
        }
    }

    pub(super) fn are_there(&self) -> bool {
        !self.tills.is_empty()
    }

    /// Lets each one that is not in a sync work, or begin one.
    pub(super) fn tick<T>(
        &mut self,
        world: &mut World<T>,
        is_healed: bool,
    ) -> Result<(), Violation> {
        for index in 0..self.tills.len() {
            let till = &self.tills[index];
            if till.is_done || till.waiting.is_some_and(|(_, until)| world.now() < until) {
                continue;
            }
            self.tills[index].waiting = None;
            match self.rng.u8(..8) {
                _ if is_healed && self.tills[index].is_open => self.work(world.now(), index, true),
                _ if is_healed => self.send(world, index, &Device::FIRST_REQUEST, true),
                0 | 1 => self.send(world, index, &Device::FIRST_REQUEST, is_healed),
                2 | 3 => self.work(world.now(), index, is_healed),
                _ => {}
            }
        }
        self.promises.iter().try_for_each(|promise| promise.check(world.disk()))
    }

    fn work(&mut self, now: Time, index: usize, is_healed: bool) {
        let till = &mut self.tills[index];
        let commit = is_healed || till.is_open || self.rng.bool();
        let last = |till: &Till| till.device.queue.outcomes(now).pop().expect("one has run");
        if till.is_open {
            let id = last(till).id;
            self.promises
                .iter_mut()
                .filter(|p| p.id == id)
                .for_each(|p| p.until = p.until.min(now));
        }
        self.numbers += 1;
        let sell = Step::new("sell", SELL)
            .param("first_stock", FIRST_STOCK)
            .param("marker", format!("{MARKER_PREFIX}till"))
            .param("number", self.numbers)
            .accept("result >= 0");
        let leasing = Transaction::new().lease(Lease::key(LEASED, LeaseMode::Read, LEASE_TIME));
        let stage = match commit {
            true => Transaction::new().step(sell),
            false if self.rng.bool() => leasing,
            // The sales of the others wait for these, and two of them can deadlock.
            false => leasing.lease(Lease::key(STOCK, pick(&mut self.rng, STOCK_MODES), LEASE_TIME)),
        };
        match till.device.run(&mut self.rng, stage, commit) {
            Ok(()) if commit => _ = till.numbers.insert(last(till).number, self.numbers),
            Ok(()) => {}
            // The stock is sold out.
            Err(_) if till.is_open => till.device.queue.abort().expect("it is open"),
            Err(_) => {}
        }
        till.is_open = !commit;
    }

    fn send<T>(&mut self, world: &mut World<T>, index: usize, request: &Request, is_healed: bool) {
        self.tags += 1;
        // On a slow air a commit can take long, and the healed phase has to wait for it.
        let patience = if is_healed { 10 * ANSWER_TIME } else { ANSWER_TIME };
        self.tills[index].waiting = Some((self.tags, world.now() + patience));
        self.tills[index].sent_at = world.now();
        world.send_direct(ms(1), self.tags, request);
        if !is_healed && happens(&mut self.rng, 0.2) {
            world.send_direct(duration_in(&mut self.rng, ms(0)..ms(600)), 0, request);
        }
    }

    pub(super) fn hear<T>(
        &mut self,
        world: &mut World<T>,
        tag: u64,
        reply: Reply,
        is_healed: bool,
    ) {
        let awaits = |till: &Till| till.waiting.is_some_and(|(own, _)| own == tag);
        let Some(index) = self.tills.iter().position(awaits) else { return };
        if !is_healed && happens(&mut self.rng, 0.1) {
            return;
        }
        let (now, till) = (world.now(), &mut self.tills[index]);
        till.waiting = None;
        let until = match &reply {
            Reply::Offline(Answer::Validated { claims, .. }) => claims
                .iter()
                .find(|claim| claim.lease.mode == LeaseMode::Read)
                .and_then(|claim| claim.left_us)
                .map(|left_us| till.sent_at + Duration::from_micros(left_us)),
            _ => None,
        };
        match till.device.hear(now, world.disk(), reply) {
            Next::Send(request) => self.send(world, index, &request, is_healed),
            Next::GiveUp => {}
            Next::Done(mut outcomes) => {
                let open = outcomes.pop_if(|outcome| outcome.state == State::Open);
                (till.is_open, till.is_done) = (open.is_some(), is_healed && open.is_none());
                if let Some((Outcome { id, .. }, until)) = open.zip(until) {
                    let (epoch, from) = (world.disk().epoch().number, world.disk().last().position);
                    self.promises.push(Promise { id, epoch, from, until });
                    self.tally.leases += 1;
                }
                outcomes.iter().for_each(|outcome| self.note(index, outcome));
            }
        }
    }

    fn note(&mut self, index: usize, outcome: &Outcome) {
        let Some(number) = self.tills[index].numbers.remove(&outcome.number) else { return };
        self.ended.insert(number, outcome.state);
        self.tally.offline_committed += u64::from(outcome.state == State::Committed);
        self.tally.offline_refused += u64::from(outcome.state == State::Refused);
        self.tally.steps_rerun += outcome.steps.iter().filter(|step| step.rerun).count() as u64;
    }

    pub(super) fn laggard(&self) -> Option<String> {
        let index = self.tills.iter().position(|till| !till.is_done)?;
        Some(format!("offline agent {index} has not finished its sync"))
    }

    /// Each was applied if and only if it was told so. That it was applied only once is the oracle's to check.
    pub(super) fn check(&self, disk: &Disk) -> Result<(), Violation> {
        let mut applied = BTreeSet::new();
        for epoch in disk.epochs() {
            applied.extend(check_sales(epoch)?);
        }
        for (number, &state) in &self.ended {
            if state != State::Unknown && applied.remove(number) != (state == State::Committed) {
                return Err(format!("offline transaction {number} was wrongly told: {state}"));
            }
        }
        match applied.iter().find(|number| !self.ended.contains_key(number)) {
            Some(number) => {
                Err(format!("offline transaction {number} was applied, and never told"))
            }
            None => Ok(()),
        }
    }
}

impl Promise {
    fn check(&self, disk: &Disk) -> Result<(), Violation> {
        let breaks = |commit: &&Durable| {
            commit.point().position > self.from
                && commit.known_at.is_some_and(|at| at < self.until)
                && commit.accepted.writes.iter().any(|write| *write.key == *LEASED.as_bytes())
        };
        let epoch = disk.epochs().iter().filter(|epoch| epoch.number == self.epoch);
        match epoch.flat_map(|epoch| &epoch.commits).find(breaks) {
            Some(commit) => Err(format!("a key was written under a lease: {commit:?}")),
            None => Ok(()),
        }
    }
}

/// Each sale takes one from a stock that has one. Returns the numbers of the sales.
fn check_sales(epoch: &Epoch) -> Result<Vec<u64>, Violation> {
    let number = |rows: &StoredRows, key: &str| -> Option<u64> {
        str::from_utf8(&rows.get(&Blob::from(key))?.value).ok()?.parse().ok()
    };
    let is_sale = |c: &&Durable| c.accepted.writes.iter().any(|w| *w.key == *STOCK.as_bytes());
    let (mut rows, mut numbers) = (epoch.base.clone(), Vec::new());
    for sale in epoch.commits.iter().filter(is_sale) {
        let expected = number(&rows, STOCK).unwrap_or(FIRST_STOCK).checked_sub(1);
        sale.apply(&mut rows);
        if expected.is_none() || number(&rows, STOCK) != expected {
            return Err(format!("an offline sale did not leave {expected:?} in stock: {sale:?}"));
        }
        numbers.extend(number(&rows, &format!("{MARKER_PREFIX}till")));
    }
    Ok(numbers)
}
