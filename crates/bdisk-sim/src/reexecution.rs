//! `bdisk sim reexecution`: what time offline does to a transaction, with and without re-execution and leases.
//!
//! Twenty brokers each order five of 500 stocks, a step a stock and one for the total, while prices take a random
//! walk. Only the ratio of the time offline to the time between two changes of one price matters.

use std::time::Duration;

use bdisk_offline_core::{Lease, LeaseMode, Outcome, State, Step, Transaction};
use bdisk_schedule::Schedule;
use bdisk_wire::uplink::{Commit, Reply, Request, Write};
use bdisk_wire::{Blob, CommitId, Time};
use fastrand::Rng;
use serde::Serialize;

use crate::device::{Device, Next};
use crate::world::{Event, START, Setup, World};

/// The times offline that the command tries.
pub const TIMES_OFFLINE: [Duration; 5] =
    [millis(250), millis(1000), millis(4000), millis(10_000), millis(20_000)];

const BROKERS: usize = 20;
const STOCKS: usize = 500;
const STOCKS_PER_ORDER: usize = 5;
/// So one price changes every 10 s, on average.
const CHANGE_INTERVAL: Duration = millis(20);
/// A change moves a price by up to this part of it, either way.
const LARGEST_MOVE: f64 = 0.015;
const LATENCY: Duration = millis(1);
/// What a lease allows for the two syncs.
const LEASE_MARGIN: Duration = millis(1000);
const MARKET: u64 = u64::MAX;

const BUY: &str = "let price = parse_float(get(params.key)); put(params.order, price); price";
const TOTAL: &str = "let sum = 0.0; for price in results.values() { sum += price } sum";

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// How a transaction copes with change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// Any change to a price that it read refuses it.
    Validation,
    /// It accepts a price up to 1% higher.
    Reexecution,
    /// It also takes a read lease on each price before it leaves.
    Leases,
}

impl Strategy {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Validation, Self::Reexecution, Self::Leases];
}

/// The result for one strategy and one time offline.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// The strategy.
    pub strategy: Strategy,
    /// The time between a hoard and the sync.
    pub offline_ms: u64,
    /// How many transactions ended.
    pub transactions: u64,
    /// The part of them that committed.
    pub commit_rate: f64,
    /// How many of its six steps ran again, on average over those that committed.
    pub steps_rerun: f64,
    /// The part of the changes to prices that met a lease, which is what leases cost others.
    pub writes_blocked: f64,
}

enum Timer {
    Change,
    Leave(usize),
    Return(usize),
}

struct Broker {
    device: Device,
    stocks: Vec<usize>,
    orders_left: u64,
}

struct Experiment {
    strategy: Strategy,
    offline: Duration,
    rng: Rng,
    world: World<Timer>,
    brokers: Vec<Broker>,
    ended: Vec<Outcome>,
    changes: u64,
    blocked: u64,
}

fn price_key(stock: usize) -> String {
    format!("price/{stock}")
}

/// Runs until each broker has made `orders` orders.
pub fn run(strategy: Strategy, offline: Duration, orders: u64, seed: u64) -> Row {
    let row = |stock| (price_key(stock).as_str().into(), "100".into());
    let mut schedule = Schedule::default();
    (schedule.rate_bps, schedule.repeats) = (1_000_000, Vec::new());
    (schedule.min_cycle, schedule.catch_up_percent) = (Duration::ZERO, 0);
    let rows = (0..STOCKS).map(row).collect();
    let mut world = World::new(Setup { seed, schedule, rows, ..Setup::default() });
    world.set_timer(START, Timer::Change);
    let broker = |index| {
        let start = START + offline * index as u32 / BROKERS as u32;
        world.set_timer(start, Timer::Leave(index));
        Broker { device: Device::new(world.disk()), stocks: Vec::new(), orders_left: orders }
    };
    let brokers = (0..BROKERS).map(broker).collect();
    let (rng, ended) = (Rng::with_seed(seed), Vec::new());
    Experiment { strategy, offline, rng, world, brokers, ended, changes: 0, blocked: 0 }.finish()
}

impl Experiment {
    fn finish(mut self) -> Row {
        while self.brokers.iter().any(|broker| broker.orders_left > 0) {
            match self.world.next(Time(u64::MAX)) {
                Some(Event::Timer(Timer::Change)) => self.change_price(),
                Some(Event::Timer(Timer::Leave(index))) => self.leave(index),
                Some(Event::Timer(Timer::Return(index))) => self.order_and_sync(index),
                Some(Event::Direct(MARKET, Reply::Refused(_))) => self.blocked += 1,
                Some(Event::Direct(index, reply)) if index != MARKET => {
                    self.hear(index as usize, reply)
                }
                _ => {}
            }
        }
        let committed = self.ended.iter().filter(|outcome| outcome.state == State::Committed);
        let rerun = committed.clone().flat_map(|outcome| &outcome.steps).filter(|step| step.rerun);
        let part = |count: usize, of: usize| count as f64 / of.max(1) as f64;
        Row {
            strategy: self.strategy,
            offline_ms: self.offline.as_millis() as u64,
            transactions: self.ended.len() as u64,
            commit_rate: part(committed.clone().count(), self.ended.len()),
            steps_rerun: part(rerun.count(), committed.count()),
            writes_blocked: part(self.blocked as usize, self.changes as usize),
        }
    }

    fn change_price(&mut self) {
        self.changes += 1;
        let (disk, key) =
            (self.world.disk(), Blob::from(price_key(self.rng.usize(..STOCKS)).as_str()));
        let old: f64 = String::from_utf8_lossy(&disk.rows()[&key].value).parse().expect("a price");
        let new = old * (1.0 + LARGEST_MOVE * (2.0 * self.rng.f64() - 1.0));
        let commit = Commit {
            id: CommitId::derive(&[0; 32], self.changes),
            epoch: disk.epoch().number,
            sent_after: disk.last().position,
            writes: vec![Write { key, value: Some(format!("{new:.6}").as_str().into()) }],
            ..Commit::default()
        };
        self.world.send_direct(LATENCY, MARKET, &Request::Commit(commit));
        self.world.set_timer(self.world.now() + CHANGE_INTERVAL, Timer::Change);
    }

    fn leave(&mut self, index: usize) {
        let broker = &mut self.brokers[index];
        broker.stocks = self.rng.choose_multiple(0..STOCKS, STOCKS_PER_ORDER);
        broker.device.refresh(self.world.disk());
        if self.strategy != Strategy::Leases {
            return self.world.set_timer(self.world.now() + self.offline, Timer::Return(index));
        }
        let lease =
            |&stock| Lease::key(price_key(stock), LeaseMode::Read, self.offline + LEASE_MARGIN);
        let stage = broker.stocks.iter().map(lease).fold(Transaction::new(), Transaction::lease);
        broker.device.run(&mut self.rng, stage, false).expect("the leases are within the limits");
        self.world.send_direct(LATENCY, index as u64, &Device::FIRST_REQUEST);
    }

    fn order_and_sync(&mut self, index: usize) {
        let broker = &mut self.brokers[index];
        let (mut order, mut total) = (Transaction::new(), Step::new("total", TOTAL).accept("true"));
        for (leg, &stock) in broker.stocks.iter().enumerate() {
            let name = format!("order/{index}/{leg}");
            let buy = Step::new(&name, BUY).param("key", price_key(stock)).param("order", &name);
            order = order.step(match self.strategy {
                Strategy::Validation => buy,
                _ => buy.accept("result <= tentative * 1.01"),
            });
            total = total.after(name);
        }
        broker
            .device
            .run(&mut self.rng, order.step(total), true)
            .expect("the order holds at first");
        self.world.send_direct(LATENCY, index as u64, &Device::FIRST_REQUEST);
    }

    fn hear(&mut self, index: usize, reply: Reply) {
        let (now, broker) = (self.world.now(), &mut self.brokers[index]);
        match broker.device.hear(now, self.world.disk(), reply) {
            Next::Send(request) => self.world.send_direct(LATENCY, index as u64, &request),
            Next::GiveUp => self.world.send_direct(LATENCY, index as u64, &Device::FIRST_REQUEST),
            Next::Done(outcomes) if outcomes[0].state == State::Open => {
                self.world.set_timer(now + self.offline, Timer::Return(index));
            }
            Next::Done(outcomes) => {
                self.ended.extend(outcomes);
                broker.orders_left -= 1;
                if broker.orders_left > 0 {
                    self.leave(index);
                }
            }
        }
    }
}
