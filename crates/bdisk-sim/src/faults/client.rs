//! One transaction as an application runs it: step by step, with a record of all that it saw.

use std::collections::VecDeque;
use std::task::{Poll, ready};
use std::time::Duration;

use bdisk_agent_core::{CallId, Error, ErrorKind, Mark, Mode, TxnId, Waiter};
use bdisk_server::store::Stored;
use bdisk_wire::uplink::Write;
use bdisk_wire::{Blob, Position, Span, Time, Timestamp};

use super::checks::age_slack;
use super::workload::{Program, Step};
use crate::oracle::{MARKER_PREFIX, Op, Outcome, Txn};
use crate::world::{AgentId, StoredRows, World};

/// Why a transaction cannot go on now.
pub(super) enum Wait {
    Until(Time),
    Input,
}

/// The key to which each update of a client writes its number.
pub(super) fn marker(client: usize) -> Blob {
    format!("{MARKER_PREFIX}{client}").as_str().into()
}

pub(super) struct Running {
    record: Txn,
    marker: Blob,
    mode: Mode,
    steps: VecDeque<Step>,
    /// Begun at the first step that is not a sync.
    id: Option<TxnId>,
    /// With the epoch and the position of the server when it was called.
    sync: Option<(CallId, u64, Position)>,
    mark: Option<Mark>,
    /// How far the disk was when that was taken.
    marked_at: Position,
    /// The snapshot that is being read beside the transaction, and what the last one showed.
    aside: Option<TxnId>,
    seen_aside: Option<Blob>,
    /// When the present step was first tried.
    step_began: Option<Time>,
    /// The timeout that the commit was sent with, which holds even after all is healed.
    commit_timeout: Option<Duration>,
    elements: u32,
}

impl Running {
    pub(super) fn new(
        number: u64,
        agent: AgentId,
        client: usize,
        began_after: usize,
        program: Program,
    ) -> Self {
        let outcome = Outcome::Unknown;
        Self {
            record: Txn { number, agent, began_after, epoch: 0, ops: Vec::new(), outcome },
            marker: marker(client),
            mode: program.mode,
            steps: program.steps.into(),
            id: None,
            sync: None,
            mark: None,
            marked_at: Position(0),
            aside: None,
            seen_aside: None,
            step_began: None,
            commit_timeout: None,
            elements: 0,
        }
    }

    pub(super) fn step(&self) -> Option<&Step> {
        self.steps.front()
    }

    /// Runs as many steps as it can. Returns the record once the transaction has ended.
    pub(super) fn advance<T>(
        &mut self,
        world: &mut World<T>,
        timeout: Duration,
    ) -> Result<Txn, Wait> {
        while let Some(step) = self.steps.front().cloned() {
            let began = *self.step_began.get_or_insert(world.now());
            if matches!(step, Step::Commit) && self.commit_timeout.is_none() {
                let id = self.begun(world);
                let (core, now) = world.act(self.record.agent);
                core.handle_expiry(now, id, *self.commit_timeout.insert(timeout));
            }
            let timeout = self.commit_timeout.unwrap_or(timeout);
            let result = match (self.attempt(world, &step), step) {
                (_, Step::Think(time)) if world.now() < began + time => {
                    return Err(Wait::Until(began + time));
                }
                (Poll::Ready(result), _) => result,
                (Poll::Pending, _) if world.now().since(began) < timeout => {
                    return Err(Wait::Input);
                }
                (Poll::Pending, _) => {
                    let (core, _) = world.act(self.record.agent);
                    Err(core.handle_timeout(self.id.map_or(Waiter::Mark, Waiter::Txn)))
                }
            };
            self.steps.pop_front();
            self.step_began = None;
            if let Err(error) = result {
                assert_ne!(error.kind(), ErrorKind::Invalid, "a valid transaction got: {error}");
                let is_unknown =
                    error.kind() == ErrorKind::Unknown && self.commit_timeout.is_some();
                self.record.outcome = if is_unknown { Outcome::Unknown } else { Outcome::Failed };
                self.steps.clear();
            }
        }
        let (core, now) = world.act(self.record.agent);
        self.sync.take().into_iter().for_each(|(call, ..)| core.handle_end(now, call));
        self.id.take().into_iter().chain(self.aside.take()).for_each(|id| core.handle_end(now, id));
        Ok(self.record.clone())
    }

    fn attempt<T>(&mut self, world: &mut World<T>, step: &Step) -> Poll<Result<(), Error>> {
        match step {
            Step::Think(_) => {}
            Step::Sync => ready!(self.sync(world))?,
            Step::Read(span) => _ = ready!(self.read(world, span))?,
            Step::Append(key) => {
                let rows = ready!(self.read(world, &Span::Key(key.clone())))?;
                let list = rows.get(key).map_or(&[][..], |row| &row.value);
                let longer = [list, &self.element()].concat();
                self.write(world, key, Some(longer));
            }
            Step::Put(key, len) => {
                let value = self.element().repeat(1 + len / 4);
                self.write(world, key, Some(value));
            }
            Step::Delete(key) => self.write(world, key, None),
            Step::Mark => {
                let mark =
                    world.poll(self.record.agent, Waiter::Mark, |core, now| core.poll_mark(now));
                self.mark = Some(ready!(mark)?);
                let epoch = &world.disk().epochs()[world.epoch_of(self.record.agent) as usize - 1];
                self.marked_at = Position(epoch.start.position.0 + epoch.commits.len() as u64);
            }
            Step::ReadAside(key) => ready!(self.read_aside(world, key))?,
            Step::RequireUnchanged(key) => self.require_unchanged(world, key),
            Step::Commit => ready!(self.commit(world))?,
        }
        Poll::Ready(Ok(()))
    }

    fn begun<T>(&mut self, world: &mut World<T>) -> TxnId {
        *self.id.get_or_insert_with(|| world.act(self.record.agent).0.handle_begin(self.mode))
    }

    /// Four bytes that no other write has.
    fn element(&mut self) -> [u8; 4] {
        self.elements += 1;
        (self.record.number as u32 * 10 + self.elements).to_be_bytes()
    }

    fn sync<T>(&mut self, world: &mut World<T>) -> Poll<Result<(), Error>> {
        let epoch = world.disk().epoch();
        let known = epoch.commits.iter().rfind(|commit| commit.known_at.is_some());
        let reached = (epoch.number, known.map_or(epoch.start, |commit| commit.point()).position);
        let (core, now) = world.act(self.record.agent);
        let (call, epoch, position) = match self.sync {
            Some(sync) => sync,
            None => *self.sync.insert((core.handle_sync(now)?, reached.0, reached.1)),
        };
        ready!(world.poll(self.record.agent, call, |core, now| core.poll_sync(now, call)))?;
        if world.epoch_of(self.record.agent) == epoch {
            self.record.epoch = epoch;
            self.record.ops.push(Op::Synced(position));
        }
        self.begun(world);
        Poll::Ready(Ok(()))
    }

    fn read<T>(&mut self, world: &mut World<T>, span: &Span) -> Poll<Result<StoredRows, Error>> {
        let (id, agent) = (self.begun(world), self.record.agent);
        let entries = ready!(world.poll(agent, id, |core, now| core.poll_read(now, id, span)))?;
        self.record.epoch = world.epoch_of(agent);

        let age = entries.iter().map(|entry| entry.age()).max().unwrap_or_default();
        let mut current_at = world.now() - age - age_slack(world, agent);
        // A key that is read again comes with the age that it had the first time.
        for op in &self.record.ops {
            if let Op::Read { span: same, current_at: earlier, .. } = op
                && same == span
            {
                current_at = current_at.min(*earlier);
            }
        }
        assert!(entries.is_sorted_by(|a, b| a.key() < b.key()), "a scan is out of order");
        let row = |entry: &bdisk_agent_core::Entry| {
            let version = Timestamp(entry.version());
            (entry.key().into(), Stored { version, value: entry.value().into() })
        };
        let rows: StoredRows = entries.iter().map(row).collect();
        self.record.ops.push(Op::Read { span: span.clone(), rows: rows.clone(), current_at });
        Poll::Ready(Ok(rows))
    }

    fn write<T>(&mut self, world: &mut World<T>, key: &Blob, value: Option<Vec<u8>>) {
        self.write_marker(world);
        self.write_unmarked(world, Write { key: key.clone(), value: value.map(Blob::from) });
    }

    /// Makes the transaction one that the oracle can find on the disk.
    fn write_marker<T>(&mut self, world: &mut World<T>) {
        if !self.record.ops.iter().any(|op| matches!(op, Op::Write(_))) {
            let number = self.record.number.to_string().as_str().into();
            self.write_unmarked(world, Write { key: self.marker.clone(), value: Some(number) });
        }
    }

    fn write_unmarked<T>(&mut self, world: &mut World<T>, write: Write) {
        let id = self.begun(world);
        world.act(self.record.agent).0.handle_write(id, write.key.clone(), write.value.clone());
        self.record.ops.push(Op::Write(write));
    }

    fn read_aside<T>(&mut self, world: &mut World<T>, key: &Blob) -> Poll<Result<(), Error>> {
        let (agent, key) = (self.record.agent, Span::Key(key.clone()));
        let id = *self.aside.get_or_insert_with(|| world.act(agent).0.handle_begin(Mode::Snapshot));
        let entries = ready!(world.poll(agent, id, |core, now| core.poll_read(now, id, &key)))?;
        let (core, now) = world.act(agent);
        self.seen_aside = entries.first().map(|entry| entry.value().into());
        core.handle_end(now, id);
        self.aside = None;
        Poll::Ready(Ok(()))
    }

    fn require_unchanged<T>(&mut self, world: &mut World<T>, key: &Blob) {
        let (id, mark) = (self.begun(world), self.mark.expect("a program takes a mark first"));
        world.act(self.record.agent).0.handle_require_unchanged(id, key.clone(), mark);
        self.record.ops.push(Op::Unchanged {
            key: key.clone(),
            since: self.marked_at,
            seen: self.seen_aside.take(),
        });
        self.write_marker(world);
    }

    fn commit<T>(&mut self, world: &mut World<T>) -> Poll<Result<(), Error>> {
        let id = self.begun(world);
        let committed = world.poll(self.record.agent, id, |core, now| core.poll_commit(now, id));
        let version = ready!(committed)?.version;
        self.record.outcome = version.map_or(Outcome::Local, |v| Outcome::Accepted(Timestamp(v)));
        Poll::Ready(Ok(()))
    }
}
