//! A world with one writer, who never waits for an answer before its next commit.

use std::collections::VecDeque;
use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Config, Mode, Stats, TxnId};
use bdisk_schedule::Schedule;
use bdisk_server::Status;
use bdisk_sim::world::{AgentId, Link, Setup, World};
use bdisk_wire::{Blob, Span};

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn key(number: usize) -> Blob {
    format!("key/{number:06}").as_str().into()
}

pub(crate) struct Cell {
    pub(crate) world: World<()>,
    writer: AgentId,
    unanswered: VecDeque<TxnId>,
}

impl Cell {
    pub(crate) fn new(schedule: &str, keys: usize) -> Self {
        let mut world = World::new(Setup {
            schedule: Schedule::parse(schedule).unwrap(),
            rows: (0..keys).map(|number| (key(number), vec![0; 100].into())).collect(),
            sync_time: Duration::from_micros(200)..ms(2),
            ..Setup::default()
        });
        let writer = world.add_agent(Config::default(), Link::default());
        Self { world, writer, unanswered: VecDeque::new() }
    }

    pub(crate) fn add_mirror(&mut self, has_uplink: bool, link: Link) -> AgentId {
        let mut config = Config::default();
        (config.mirrors, config.has_uplink) = (vec![Blob::default()], has_uplink);
        self.world.add_agent(config, link)
    }

    pub(crate) fn put(&mut self, key: Blob, value: Vec<u8>) {
        self.put_all([(key, value)]);
    }

    pub(crate) fn put_all(&mut self, pairs: impl IntoIterator<Item = (Blob, Vec<u8>)>) {
        self.write(pairs.into_iter().map(|(key, value)| (key, Some(value.into()))));
    }

    pub(crate) fn write(&mut self, writes: impl IntoIterator<Item = (Blob, Option<Blob>)>) {
        let (core, now) = self.world.act(self.writer);
        let txn = core.handle_begin(Mode::Update);
        writes.into_iter().for_each(|(key, value)| core.handle_write(txn, key, value));
        assert!(core.poll_commit(now, txn).is_pending());
        self.unanswered.push_back(txn);
    }

    pub(crate) fn run(&mut self, time: Duration) {
        let until = self.world.now() + time;
        while self.world.next(until).is_some() {}
        let (core, now) = self.world.act(self.writer);
        while let Some(&txn) = self.unanswered.front()
            && let Poll::Ready(result) = core.poll_commit(now, txn)
        {
            result.unwrap();
            core.handle_end(now, txn);
            self.unanswered.pop_front();
        }
    }

    pub(crate) fn unanswered(&self) -> usize {
        self.unanswered.len()
    }

    pub(crate) fn stats(&self, agent: AgentId) -> Stats {
        let (core, now) = self.world.agent(agent);
        core.stats(now)
    }

    pub(crate) fn status(&self) -> Status {
        self.world.server().unwrap().status()
    }

    /// Whether the agent can read a value of this key without waiting.
    pub(crate) fn reads(&mut self, agent: AgentId, key: Blob) -> bool {
        let (core, now) = self.world.act(agent);
        let txn = core.handle_begin(Mode::Update);
        let read = core.poll_read(now, txn, &Span::Key(key));
        core.handle_end(now, txn);
        matches!(read, Poll::Ready(Ok(entries)) if entries.len() == 1)
    }

    /// Whether a snapshot of the agent's mirror is what the disk holds.
    pub(crate) fn is_current(&mut self, agent: AgentId) -> bool {
        let (core, now) = self.world.act(agent);
        let txn = core.handle_begin(Mode::Snapshot);
        let scan = core.poll_read(now, txn, &Span::Prefix(Blob::default()));
        core.handle_end(now, txn);
        let Poll::Ready(Ok(entries)) = scan else { return false };
        let durable = self.world.disk().rows().iter().map(|(key, row)| (&key[..], &row.value[..]));
        entries.iter().map(|entry| (entry.key(), entry.value())).eq(durable)
    }
}
