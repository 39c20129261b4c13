//! Several cells: the store that they share, with its lock, its terms and its log, and the way between them.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_server::core::{Core, LogUpdate, Snapshot};
use bdisk_server::store::{Batch, LogRead, Tail};
use bdisk_wire::uplink::{Commit, RefusalKind, Reply, Request};
use bdisk_wire::{Position, Time, Timestamp};

use super::{AtServer, Disk, Due, Responder, Server, World};

/// One way between two cells, or a cell and the store.
const BACKBONE: Duration = Duration::from_micros(500);
/// How long the store lets a silent leader keep its lock. The real one waits longer, which a seed has no time for.
const IDLE_TIMEOUT: Duration = Duration::from_millis(400);

/// The run in which a server leads.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Term {
    server: Server,
    run: u32,
}

#[derive(Clone, Copy, Default)]
struct Member {
    /// The last term that it has been told of.
    term: Option<Term>,
    /// Nothing passes between it and the store before this.
    cut_off_until: Time,
}

pub(super) struct SharedStore {
    term: Option<Term>,
    /// The cell that holds the leader's lock, and when it last came to the store.
    lock: Option<(usize, Time)>,
    seal: Timestamp,
    /// By the position that each batch follows: the one that it leads to, and its seal.
    log: BTreeMap<Position, (Position, Timestamp)>,
    kept_batches: usize,
    members: Vec<Member>,
    terms: u64,
}

/// What reaches a cell from the store or from another cell.
pub(super) enum Message {
    LogAdvanced,
    LogRead(LogUpdate, Option<Term>),
    /// With the batch, if it passed the fence.
    Written(Option<Batch>),
    Forwarded {
        run: u32,
        responder: Responder,
        request: Request,
    },
    Answer(Responder, Reply),
}

impl SharedStore {
    pub(super) fn new(disk: &Disk, cells: usize, kept_batches: usize) -> Self {
        Self {
            term: None,
            lock: None,
            seal: disk.last().timestamp,
            log: BTreeMap::new(),
            kept_batches,
            members: vec![Member::default(); cells],
            terms: 0,
        }
    }

    pub(super) fn restore(&mut self, disk: &Disk) {
        *self =
            Self { terms: self.terms, ..Self::new(disk, self.members.len(), self.kept_batches) };
    }

    /// `None` if the log does not reach back that far.
    fn tail(&self, disk: &Disk, log_read: LogRead) -> Option<Tail> {
        let mut tail = Tail { last: disk.last(), ..Tail::default() };
        if log_read.after < tail.last.position && !self.log.contains_key(&log_read.after) {
            return None;
        }
        // A batch counts for about what the real log takes it for.
        for (&after, &(through, seal)) in
            self.log.range(log_read.after..).take(log_read.bytes.div_ceil(4096))
        {
            tail.commits.extend(disk.commits(after, through));
            tail.seal = seal;
        }
        if tail.reaches_end(log_read) {
            tail.seal = self.seal;
        }
        Some(tail)
    }
}

impl<T> World<T> {
    /// The cell whose server began the last term.
    pub fn leader(&self) -> usize {
        self.shared.as_ref().and_then(|store| store.term).map_or(0, |term| term.server.cell)
    }

    /// How many terms have begun on a shared store.
    pub fn terms(&self) -> u64 {
        self.shared.as_ref().map_or(0, |store| store.terms)
    }

    /// Holds up all between a cell and the shared store. Its air and its uplinks go on.
    pub fn cut_off(&mut self, cell: usize, until: Time) {
        let member = &mut self.store().members[cell];
        member.cut_off_until = member.cut_off_until.max(until);
    }

    /// Kills the shared store, which loses its lock and the seals that came without a commit.
    pub fn restart_store(&mut self, back_at: Time) {
        (0..self.cells()).for_each(|cell| self.cut_off(cell, back_at));
        let store = self.store();
        store.lock = None;
        store.seal = store.log.last_key_value().map_or(store.seal, |(_, &(_, seal))| seal);
    }

    fn store(&mut self) -> &mut SharedStore {
        self.shared.as_mut().expect("the world has several cells")
    }

    pub(super) fn after_backbone(&self) -> Time {
        self.now() + BACKBONE
    }

    fn send_to_cell(&mut self, server: Server, message: Message) {
        self.queue
            .push(self.after_backbone(), Due::Server(server, AtServer::Cell(Box::new(message))));
    }

    /// A cell's connection to the store has ended.
    pub(super) fn leave_store(&mut self, cell: usize) {
        if let Some(store) = &mut self.shared {
            store.lock.take_if(|(holder, _)| *holder == cell);
            store.members[cell].term = None;
        }
    }

    /// The cell that `cell` sends commits to.
    pub(super) fn leader_of(&self, cell: usize) -> Option<usize> {
        Some(self.shared.as_ref()?.members[cell].term?.server.cell)
    }

    pub(super) fn load(&mut self, cell: usize) -> Snapshot {
        let (taken_at, last, rows) = (self.clock_of(cell), self.disk.last(), self.disk.all_rows());
        let store = self.store();
        store.members[cell].term = store.term;
        Snapshot { taken_at, last, seal: store.seal, rows }
    }

    /// A log read reaches the store, or else the server's batch.
    pub(super) fn at_store(&mut self, server: Server, log_read: Option<LogRead>) {
        let (now, cell) = (self.now(), server.cell);
        if server != self.server_of(cell) || self.cell(cell).is_none() {
            return;
        }
        let until = self.store().members[cell].cut_off_until;
        if now < until {
            return self.queue.push(until, Due::Store(server, log_read));
        }
        let message = match log_read {
            Some(log_read) => self.log_read(server, log_read),
            None => {
                let host = &mut self.hosts[cell];
                let (batch, failure) =
                    (host.unsynced.take().expect("it sent one"), host.failure.take());
                let has_passed = failure != Some(false) && self.write_fenced(cell, &batch);
                Message::Written(Some(batch).filter(|_| has_passed && failure.is_none()))
            }
        };
        self.send_to_cell(server, message);
    }

    /// Only the term is checked: a leader must be safe without its lock.
    pub(super) fn write_fenced(&mut self, cell: usize, batch: &Batch) -> bool {
        let (now, after) = (self.now(), self.disk.last().position);
        let store = self.store();
        if store.term != store.members[cell].term {
            return false;
        }
        store.lock.iter_mut().for_each(|(_, seen_at)| *seen_at = now);
        let log_has_advanced =
            std::mem::replace(&mut store.seal, batch.seal) < batch.seal || !batch.is_empty();
        if !batch.commits.is_empty() {
            store.log.insert(after, (batch.last.position, batch.seal));
            if store.log.len() > store.kept_batches {
                store.log.pop_first();
            }
        }
        self.disk.write(batch);
        for other in (0..self.cells()).filter(|&other| log_has_advanced && other != cell) {
            self.send_to_cell(self.server_of(other), Message::LogAdvanced);
        }
        true
    }

    fn log_read(&mut self, server: Server, log_read: LogRead) -> Message {
        let (now, store) = (self.queue.now(), self.shared.as_mut().expect("only a follower looks"));
        store.lock.take_if(|(_, seen_at)| now >= *seen_at + IDLE_TIMEOUT);
        let (term, is_free) = (store.term, store.lock.is_none());
        let is_known = term == store.members[server.cell].term;
        let update = match store.tail(&self.disk, log_read) {
            Some(tail) if is_free && tail.reaches_end(log_read) => {
                let (run, recovered) = (self.next_term(), self.disk.recovered());
                let (store, seal) = (self.store(), recovered.last.timestamp);
                (store.term, store.lock) =
                    (Some(Term { server, run: run.number }), Some((server.cell, now)));
                (store.seal, store.terms) = (seal, store.terms + 1);
                let tickets = [super::direct::TICKET.into()].into();
                LogUpdate::Lead { run, tail: Tail { seal, ..tail }, recovered, tickets }
            }
            Some(tail) if is_known => LogUpdate::Tail(tail),
            Some(tail) => LogUpdate::NewLeader(self.next_run(), tail),
            None => LogUpdate::Reload(self.next_run(), self.load(server.cell)),
        };
        Message::LogRead(update, self.store().term)
    }

    pub(super) fn at_cell(&mut self, cell: usize, core: &mut Core<Responder>, message: Message) {
        let (clock, run) = (self.clock_of(cell), core.run());
        match message {
            Message::LogAdvanced => core.handle_log_advanced(),
            Message::LogRead(update, term) => {
                core.handle_log_update(clock, update);
                if core.run() != run {
                    self.hang_up(cell);
                }
                self.store().members[cell].term = term;
            }
            Message::Written(Some(batch)) => core.handle_stored(clock, batch),
            Message::Written(None) => {
                core.handle_lead_lost(clock);
                self.store().lock.take_if(|(holder, _)| *holder == cell);
                self.hang_up(cell);
            }
            Message::Forwarded { run: meant, responder, request } if meant == run => {
                self.dispatch(cell, core, responder, request)
            }
            Message::Forwarded { responder, .. } => self.answer(cell, responder, no_leader()),
            Message::Answer(responder, Reply::Expired(_)) => {
                self.answer(cell, responder, Reply::Expired(clock))
            }
            Message::Answer(responder, reply) => self.answer(cell, responder, reply),
        }
    }

    pub(super) fn forward(&mut self, responder: Responder, mut request: Request) {
        let cell = responder.entry.cell;
        let term = self.store().members[cell].term;
        let runs = |term: &Term| {
            term.server == self.server_of(term.server.cell) && self.cell(term.server.cell).is_some()
        };
        match term.filter(runs) {
            Some(Term { server, run }) => {
                if let Request::Commit(Commit { expires_at: Some(expiry), .. }) = &mut request {
                    *expiry = expiry.shifted(self.clock_of(server.cell).minus(self.clock_of(cell)));
                }
                self.send_to_cell(server, Message::Forwarded { run, responder, request })
            }
            None => self.answer(cell, responder, no_leader()),
        }
    }

    pub(super) fn pass_back(&mut self, responder: Responder, reply: Reply) {
        self.send_to_cell(responder.entry, Message::Answer(responder, reply));
    }
}

fn no_leader() -> Reply {
    RefusalKind::Busy.because("the cell cannot reach the leader").into()
}
