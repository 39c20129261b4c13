//! The core's side of the broadcast: from shards to the replica.

use std::time::Duration;

use bdisk_txn::Protocol;
use bdisk_wire::air::{Message, ReportedCommit};
use bdisk_wire::block::{Dropped, Header, Lane, Shard};
use bdisk_wire::uplink::Point;
use bdisk_wire::{Position, Time};

use crate::feed::ReplicaUpdate;
use crate::watcher::Watcher;
use crate::{Core, Interest, LogEvent, Unopened};

/// An agent asks for missing reports only after the first repeat has had its chance, and then at a random moment,
/// so that the first to ask can answer for all who missed the same.
const REPEAT_REQUEST_DELAY_US: std::ops::Range<u64> = 30_000..130_000;
pub(crate) const UNKNOWN_PROTOCOL: &str =
    "the server runs a protocol that this agent does not know; upgrade the agent";

impl Core {
    /// Which datagrams of a cell the agent has a use for now; `None` if it need not listen there.
    pub fn interest(&self, now: Time, cell: usize) -> Option<Interest> {
        if cell == self.cell() {
            Some(self.own_interest())
        } else {
            self.is_searching(now).then_some(Interest::NONE)
        }
    }

    fn own_interest(&self) -> Interest {
        let replica = &self.context.replica;
        let repeats_from = match self.context.feed.received() {
            // A driver asks once for a whole batch, whose first datagram may start the feed behind a repeat in it.
            None => Position(0),
            Some(_) if replica.lacks_values() => Position(0),
            Some(stamp) => stamp.position.next(),
        };
        Interest { pages: replica.wants_pages(), repeats_from }
    }

    /// Takes an authentic shard that came on a cell's groups.
    pub fn handle_shard(&mut self, now: Time, cell: usize, shard: &Shard) {
        if cell == self.cell() || self.move_if_better(now, cell, shard) {
            self.wakes.note_input(now);
            self.handle_own_shard(now, shard);
        }
    }

    fn handle_own_shard(&mut self, now: Time, shard: &Shard) {
        let header = &shard.header;
        if !self.own_interest().covers(header) {
            self.stats.skipped += 1;
            return;
        }
        let protocol = match self.check_header(now, header) {
            Ok(protocol) => protocol,
            Err(reason) => return self.stats.count_drop(reason, 1),
        };
        if !self.runs.is_current(header.into()) {
            self.forget_broadcast();
        }
        let mut messages = Vec::new();
        if let Err(reason) = self.unpacker.push(shard, &mut messages) {
            return self.stats.count_drop(reason, 1);
        }
        self.handle_run(now, header.into(), protocol, header.sent_at);
        self.roaming.heard_at = now;
        self.page_pull.silent_since.take_if(|_| header.lane == Lane::Pages);
        self.context.clock.observe(now, header.sent_at);
        self.compare_clocks(now);
        self.context.broadcast_error = None;
        if !self.check_history(now, header, &messages) {
            return;
        }
        match header.lane {
            Lane::Reports if self.history.is_confirmed() => {
                self.context.feed.note_live_position(header.position)
            }
            // Starting from a repeat would only leave it behind. Its time is as good as any.
            Lane::Repeats if self.context.feed.stamp().is_none() => return,
            Lane::Reports | Lane::Repeats | Lane::Pages => {}
        }
        // A heartbeat from the middle of a long report would start the feed before that report, whose head is gone.
        let is_behind = |message: &Message| matches!(message, Message::Report(report) if report.commits.is_empty() && report.stamp.position < header.position);
        if self.context.feed.stamp().is_none() {
            messages.retain(|message| !is_behind(message));
        }
        for message in messages {
            self.handle_message(message);
        }
        self.advance(now);
    }

    fn check_header(&mut self, now: Time, header: &Header) -> Result<Protocol, Dropped> {
        let is_live = self.is_live(now, header);
        let (reason, broadcast_error) = if self.history.is_past(header.epoch) {
            (Dropped::Old, "the server is in an earlier epoch than one that was heard before")
        } else if !is_live {
            (
                Dropped::Old,
                "the server is in an earlier run than one that was heard before: a replay, or an old copy of its data on a host whose clock is behind",
            )
        } else if self.lags_too_far(now, header) {
            (
                Dropped::Old,
                "the server's signed time is too far behind this host's: a replay, or a wrong clock",
            )
        } else if let Some(protocol) = Protocol::from_number(header.protocol) {
            return Ok(protocol);
        } else {
            (Dropped::Unsupported, UNKNOWN_PROTOCOL)
        };
        self.context.broadcast_error = Some(broadcast_error);
        Err(reason)
    }

    /// Whether a datagram is of the live run, as far as the broadcast can tell. An uplink can tell for certain.
    fn is_live(&mut self, now: Time, header: &Header) -> bool {
        if self.runs.is_newest(header.into()) {
            return true;
        }
        if self.runs.is_silent(now) {
            self.ask_for_welcome(now);
        }
        !self.context.config.has_uplink
            && self.runs.is_silent(now)
            && self.runs.is_after_all(header.sent_at)
    }

    pub(crate) fn lags_too_far(&self, now: Time, header: &Header) -> bool {
        self.context.config.max_clock_lag.is_some_and(|lag| header.sent_at + lag < self.wall(now))
    }

    /// Has a disagreement between the signed time and the host's settled by a round trip, or else warns of it.
    pub(crate) fn compare_clocks(&mut self, now: Time) {
        let tolerance = self.context.config.clock_tolerance();
        let skew_us = self.context.clock.disagreement(now, self.wall(now), tolerance);
        let was_disagreeing = std::mem::replace(&mut self.clocks_disagree, skew_us.is_some());
        if self.context.config.has_uplink {
            self.context.clock.set_doubt(now, skew_us);
            skew_us.inspect(|_| self.ask_for_welcome(now));
        } else if let Some(micros) = skew_us.filter(|_| !was_disagreeing) {
            self.log(LogEvent::ClocksDisagree { micros });
        }
    }

    /// Takes note of datagrams on a cell's groups that gave no shard.
    pub fn handle_unopened(&mut self, now: Time, cell: usize, unopened: &Unopened) {
        self.stats.skipped += unopened.skipped;
        unopened.dropped.iter().for_each(|&reason| self.stats.count_drop(reason, 1));
        if let Some(header) = unopened.undecryptable.filter(|_| self.cell() == cell) {
            self.wakes.note_input(now);
            self.handle_undecryptable(now, &header);
        }
    }

    /// An authentic datagram could not be decrypted. If it is new, the key was rotated, and the uplink has it.
    fn handle_undecryptable(&mut self, now: Time, header: &Header) {
        let is_new = match self.runs.is_current(header.into()) {
            true => header.sent_at > self.context.clock.latest(),
            false => self.runs.is_newest(header.into()) || self.runs.is_after_all(header.sent_at),
        };
        if is_new && Some(header.epoch) >= self.epoch() {
            self.context.broadcast_error = Some(
                "the broadcast is encrypted with a key that the ticket lacks; get a current ticket",
            );
            self.ask_for_welcome(now);
        }
    }

    /// The shards and the schedule of one run and one cell have nothing to do with those of another.
    pub(crate) fn forget_broadcast(&mut self) {
        self.intervals = None;
        self.stats.rebuilt_datagrams += std::mem::take(&mut self.unpacker).rebuilt_shards();
    }

    pub(crate) fn handle_message(&mut self, message: Message) {
        let context = &mut self.context;
        match message {
            Message::Report(report) => {
                let mut position = report.previous();
                for commit in &report.commits {
                    position = position.next();
                    let point = Point { position, timestamp: commit.timestamp };
                    if context.uplink.handle_accepted(commit.id, point) {
                        self.floor.raise(point);
                    }
                }
                report.rejected.iter().for_each(|&id| context.uplink.handle_rejected(id));
                context.uplink.note_server_position(report.stamp.position);
                context.feed.push_report(report);
            }
            Message::Page(page) => {
                context.uplink.note_server_position(page.stamp.position);
                context.feed.push_page(page);
            }
            Message::Value(value) => {
                context.replica.value(&value);
                // What names it may still be held up, or have come in the same shard.
                context.feed.push_value(value);
            }
            Message::Window(window) => context.feed.push_window(window),
            Message::Notice(notice) => self.notice = Some(notice),
            Message::Intervals(intervals) => self.intervals = Some(intervals),
        }
    }

    /// Applies all that the feed has in order.
    pub(crate) fn advance(&mut self, now: Time) {
        self.resume(now);
        let before = self.context.feed.stamp().copied().unwrap_or_default();
        // Saved mirrors, or a replica that is given up, may have had a later seal from another cell.
        let mut is_new_start = self.context.catching_up.is_some();
        while let Some(update) = self.context.feed.poll() {
            is_new_start |= matches!(update, ReplicaUpdate::Restart(_));
            match update {
                ReplicaUpdate::Restart(last) => self.recover(now, last),
                ReplicaUpdate::Commits(before, commits) => self.apply(before, &commits),
                ReplicaUpdate::Page(page) => self.context.replica.page(&page),
                ReplicaUpdate::Value(value) => self.context.replica.value(&value),
                ReplicaUpdate::Window(window) => self.context.replica.window(now, &window),
            }
        }
        is_new_start |= self.end_recovery(now);
        self.end_catching_up(now);
        self.raise_floors_to_mark();
        self.pull_missing_pages(now);
        if let Some(stamp) = self.context.feed.stamp() {
            debug_assert!(stamp.position >= before.position, "the replica went back");
            debug_assert!(is_new_start || stamp.seal >= before.seal, "the seal went back");
            let pins = self
                .txns
                .values()
                .filter_map(|txn| txn.pin())
                .chain(self.watchers.values().filter_map(Watcher::pin));
            self.context.replica.prune(
                now,
                stamp.position,
                pins.min().unwrap_or(stamp.seal),
                stamp.seal,
            );
        }
        match self.context.feed.gap() {
            None => self.ask_for_repeats_at = None,
            Some((after, through)) if self.ask_for_repeats_at.is_none() => {
                self.stats.gaps += 1;
                self.log(LogEvent::Gap { reports: after.next().0..=through.0 });
                self.delay_asking_for_repeats(now);
            }
            Some(_) => {}
        }
    }

    pub(crate) fn delay_asking_for_repeats(&mut self, now: Time) {
        self.ask_for_repeats_at = Some(now + self.request_delay());
    }

    pub(crate) fn request_delay(&mut self) -> Duration {
        Duration::from_micros(self.jitter.u64(REPEAT_REQUEST_DELAY_US))
    }

    fn apply(&mut self, mut position: Position, commits: &[ReportedCommit]) {
        if self.context.replica.recover_commits(commits) {
            return;
        }
        // A watch may come to need the snapshot before any of these commits.
        let seal = self.context.feed.stamp().filter(|_| self.watchers.is_empty()).map(|s| s.seal);
        let oldest_snapshot =
            self.txns.values().filter_map(|txn| txn.pin()).fold(seal.unwrap_or_default(), Ord::min);
        for commit in commits {
            self.context.replica.commit(commit, oldest_snapshot);
            self.context.newest = self.context.newest.max(commit.timestamp);
            for txn in self.txns.values_mut().filter(|txn| !txn.is_submitted()) {
                txn.validator.observe(commit, position);
            }
            position = position.next();
            for watcher in self.watchers.values_mut() {
                watcher.observe(commit, position, self.context.newest);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bdisk_wire::Timestamp;
    use bdisk_wire::air::{Page, Report, Stamp};
    use bdisk_wire::block::{Packer, Run, Shape, Signer, Verifier, public_key};

    use super::*;
    use crate::Config;

    #[test]
    fn a_repeat_never_starts_the_feed_but_counts_in_the_batch_that_does() {
        let run = Run { signing_seed: [1; 32], epoch: 1, number: 1, ..Run::default() };
        let shape = Shape { datagram_bytes: 1400, redundancy_percent: 0 };
        let (mut signer, mut verifier) = (Signer::new(&run), Verifier::new(public_key(&[1; 32])));
        let mut shard = |lane, message: Message| {
            let mut packer = Packer::new(1000);
            packer.push(&message.encode());
            let block = signer.sign(lane, packer.take(1), shape, Time(1), Position(2));
            verifier.open(&block.bytes).unwrap()
        };
        let stamp = |position| Stamp { position: Position(position), ..Stamp::default() };
        let commit = ReportedCommit {
            id: Default::default(),
            timestamp: Timestamp(2),
            reads: Vec::new(),
            writes: Vec::new(),
            precedes: Default::default(),
        };
        let report = Report { stamp: stamp(2), commits: vec![commit], ..Report::default() };
        let batch = [
            (shard(Lane::Repeats, Message::Report(report.clone())), 0),
            (shard(Lane::Pages, Message::Page(Page { stamp: stamp(1), ..Page::default() })), 1),
            (shard(Lane::Repeats, Message::Report(report)), 2),
        ];

        let config = Config { mirrors: vec!["".into()], ..Config::default() };
        let mut core = Core::new(Time(1), config, [0; 32]);
        let interest = core.own_interest();
        for (shard, reached) in batch {
            assert!(interest.covers(&shard.header));
            core.handle_own_shard(Time(1), &shard);
            assert_eq!(core.stats(Time(1)).report, reached);
        }
    }
}
