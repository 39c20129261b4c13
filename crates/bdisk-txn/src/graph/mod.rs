//! Hwang's certifiers, which order a newcomer among the commits of the present interval.
//!
//! They can reorder what is already committed, so timestamps cannot be the serial order. Timestamps count commits
//! instead, each report says which earlier commits its own [precede](bdisk_wire::air::Precedes), and the seal
//! closes a whole interval at a time. A seal is thus a prefix of both orders, and the only kind of snapshot.

mod hybrid;
mod interval;
mod rules;
mod sg;
mod sq;

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_wire::uplink::{Commit, Conflict, Point};
use bdisk_wire::{Position, Time, Timestamp};

pub(crate) use self::hybrid::Hybrid;
use self::interval::{Interval, Newcomer, Node};
pub(crate) use self::rules::Rules;
pub(crate) use self::sg::Graph;
pub(crate) use self::sq::Sequence;
use crate::history::History;
use crate::{NotAccepted, Placed, Settings};

/// How one certifier finds a place for a newcomer.
pub(crate) trait Order: Default + Send {
    /// Admits the interval's next node, and returns the nodes that now follow it: those that it must precede,
    /// and all that follow one of these. `None` rejects it, and changes nothing.
    fn admit(&mut self, newcomer: &Newcomer) -> Option<Vec<Node>>;
}

pub(crate) struct Certifier<O> {
    seal_lag: Duration,
    history: History,
    interval: Interval,
    order: O,
    /// When the interval got its first commit.
    opened: Option<Time>,
    /// The last seal given out, then the ends of intervals that are not durable yet.
    seals: VecDeque<Timestamp>,
}

impl<O: Order> Certifier<O> {
    pub(crate) fn new(start: Point, settings: &Settings) -> Self {
        Self {
            seal_lag: settings.seal_lag,
            history: History::new(start.position),
            interval: Interval::after(start.timestamp),
            order: O::default(),
            opened: None,
            seals: [start.timestamp].into(),
        }
    }

    fn close_if_due(&mut self, now: Time) {
        if self.opened.is_some_and(|opened| now >= opened + self.seal_lag) {
            self.close();
        }
    }

    fn close(&mut self) {
        let seal = self.interval.newest();
        (self.interval, self.order, self.opened) = (Interval::after(seal), O::default(), None);
        self.seals.push_back(seal);
    }
}

impl<O: Order> crate::Certifier for Certifier<O> {
    fn certify(
        &mut self,
        now: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Placed, NotAccepted> {
        self.close_if_due(now);
        self.history.check_reads(commit)?;
        let newcomer = self.interval.relate(commit, &self.history).ok_or(Conflict::Order)?;
        let followers = self.order.admit(&newcomer).ok_or(Conflict::Order)?;

        self.interval.add(commit, &newcomer);
        self.opened.get_or_insert(now);
        let timestamp = self.interval.newest();
        let forgotten = self.history.record(commit, Point { position, timestamp });
        if self.interval.is_full() || self.interval.node(forgotten).is_some() {
            self.close();
        }
        let precedes = followers.into_iter().map(|node| newcomer.node - node).collect();
        Ok(Placed { timestamp, precedes })
    }

    fn seal(&mut self, now: Time, limit: Timestamp) -> Timestamp {
        self.close_if_due(now);
        while self.seals.get(1).is_some_and(|&next| next <= limit) {
            self.seals.pop_front();
        }
        self.seals[0]
    }

    fn configure(&mut self, settings: &Settings) {
        self.seal_lag = settings.seal_lag;
    }
}
