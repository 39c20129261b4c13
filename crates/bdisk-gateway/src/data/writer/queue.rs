//! Decides which writes share a commit, and which commits run at the same time. It does no I/O and reads no clock.
//!
//! Clients take turns, and each has at most one turn under way, so its commands keep their order. Turns share a
//! commit until that fails or is slow. They then part into [`Group`]s, so that only those at fault pay for it.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bdisk_agent::{Error, ErrorKind};
use tokio::sync::oneshot;

use super::footprint::Footprint;
use crate::data::job::Job;
use crate::resp::{Refusal, Replies};

/// For how long one commit may keep the writes of other clients waiting.
pub(super) const LONGEST_HOLD: Duration = Duration::from_millis(500);
/// A batch stays well inside the limits of a transaction, unless it is one job.
const BATCH: Size = Size { arguments: 8192, bytes: 4 << 20 };
/// A job past this would slow down those that it shared a commit with.
const SHARED_JOB: Size = Size { arguments: 1024, bytes: 64 << 10 };
/// After this many conflicts in a row, a client's pipeline goes in smaller parts.
const CONFLICTS_BEFORE_SPLIT: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Size {
    arguments: usize,
    bytes: usize,
}

impl Size {
    fn of(job: &Job) -> Self {
        let requests = job.calls.iter().map(|call| &call.request);
        requests.fold(Self::default(), |sum, request| {
            sum.plus(Self { arguments: request.len(), bytes: request.size() })
        })
    }

    fn plus(self, other: Self) -> Self {
        Self { arguments: self.arguments + other.arguments, bytes: self.bytes + other.bytes }
    }

    fn fits(self, limit: Self) -> bool {
        self.arguments <= limit.arguments && self.bytes <= limit.bytes
    }
}

pub(super) struct Queued {
    pub(super) job: Job,
    /// When it is no longer started, or run again.
    pub(super) deadline: Instant,
    pub(super) reply: oneshot::Sender<Vec<u8>>,
}

impl Queued {
    /// A job that watches keys may fail by itself.
    fn can_share(&self) -> bool {
        self.job.watched.is_empty() && Size::of(&self.job).fits(SHARED_JOB)
    }

    fn answer(self, reply: Vec<u8>) {
        // The client may have gone.
        _ = self.reply.send(reply);
    }

    fn fail(self, error: &Error) {
        let reply = self.job.failed(error.clone());
        self.answer(reply);
    }

    /// No commit with this job is under way, so it will never be applied.
    fn expire(self, last_error: Option<&Error>) {
        if let Some(error) = last_error {
            return self.fail(error);
        }
        let mut out = Replies::new(self.job.protocol);
        out.error(&Refusal::new(
            "TIMEOUT timed out with nothing committed: earlier writes are still waiting for the server",
        ));
        self.answer(out.bytes);
    }
}

/// Who shares a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    /// Everyone who has had no trouble. One such commit runs at a time, and those who come meanwhile form the next.
    #[default]
    Common,
    /// Those who read the keys with this digest, and so meet the same conflicts and waits.
    Readers(u64),
    /// The client with this id.
    Alone(u64),
}

#[derive(Default)]
struct Client {
    /// Those that are not under way.
    jobs: VecDeque<Queued>,
    group: Group,
    /// The most jobs in its next turn, while it looks for the one at fault.
    most_jobs: Option<usize>,
    conflicts: u64,
    last_error: Option<Error>,
}

/// What a client would do in its next turn.
struct Plan {
    group: Group,
    jobs: usize,
    size: Size,
    footprint: Footprint,
}

impl Client {
    fn plan(&self, id: u64) -> Plan {
        let can_share = self.jobs[0].can_share();
        let group = if can_share { self.group } else { Group::Alone(id) };
        let most_jobs = if can_share { self.most_jobs.unwrap_or(usize::MAX) } else { 1 };
        let mut plan = Plan { group, jobs: 0, size: Size::default(), footprint: <_>::default() };
        for queued in self.jobs.iter().take(most_jobs) {
            let size = plan.size.plus(Size::of(&queued.job));
            if plan.jobs > 0 && !(queued.can_share() && size.fits(BATCH)) {
                break;
            }
            (plan.jobs, plan.size) = (plan.jobs + 1, size);
            plan.footprint.add(&queued.job);
        }
        plan
    }
}

/// The turns that make one commit.
pub(super) struct Batch {
    number: u64,
    group: Group,
    turns: Vec<(u64, Vec<Queued>)>,
    size: Size,
    /// The most that one of its clients has lost in a row.
    pub(super) conflicts: u64,
    /// The batch's reads hold up others who do not need them, so it is given up if they are slow.
    pub(super) must_be_quick: bool,
}

impl Batch {
    pub(super) fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.turns.iter().flat_map(|(_, jobs)| jobs).map(|queued| &queued.job)
    }
}

pub(super) enum Outcome {
    /// With a reply for each job.
    Committed(Vec<Vec<u8>>),
    Failed(Error),
    /// The batch was given up before anything was sent.
    Slow,
}

/// What a batch that is under way keeps others from.
struct Hold {
    group: Group,
    footprint: Footprint,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Queue {
    /// Those with a job that has not been answered.
    clients: BTreeMap<u64, Client>,
    /// The clients that have no turn under way, longest waiting first.
    waiting: VecDeque<u64>,
    /// By the number of the batch, and so in the order in which they end.
    holds: BTreeMap<u64, Hold>,
    batches: u64,
}

impl Queue {
    pub(super) fn push(&mut self, id: u64, queued: Queued) {
        let client = self.clients.entry(id).or_insert_with(|| {
            self.waiting.push_back(id);
            Client::default()
        });
        client.jobs.push_back(queued);
    }

    /// When to [`start`](Self::start) again, even if nothing else happens.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.holds.values().next().filter(|_| !self.waiting.is_empty()).map(|hold| hold.until)
    }

    /// The batches that can start now. Give each back to [`finish`](Self::finish).
    ///
    /// Batches that could conflict with each other take turns, so that a long one is not beaten for ever by short ones.
    pub(super) fn start(&mut self, now: Instant) -> Vec<Batch> {
        self.holds.retain(|_, hold| now < hold.until);
        let is_common_busy = self.holds.values().any(|hold| hold.group == Group::Common);
        let is_common =
            |client: &Client| client.group == Group::Common && client.jobs[0].can_share();
        if is_common_busy && self.waiting.iter().all(|id| is_common(&self.clients[id])) {
            return Vec::new();
        }
        let mut batches = BTreeMap::<Group, Batch>::new();
        // The keys of those who go on waiting. Whoever came later must not keep them waiting longer.
        let mut reserved = Footprint::default();
        for id in std::mem::take(&mut self.waiting) {
            let Some(plan) = self.expire(now, id).map(|client| client.plan(id)) else { continue };
            let batch = batches.get(&plan.group);
            let is_in_the_way = |(&number, hold): (&u64, &Hold)| {
                batch.is_none_or(|batch| batch.number != number)
                    && (hold.group == plan.group || hold.footprint.clashes_with(&plan.footprint))
            };
            if batch.is_some_and(|batch| !batch.size.plus(plan.size).fits(BATCH))
                || reserved.clashes_with(&plan.footprint)
                || self.holds.iter().any(is_in_the_way)
            {
                reserved.merge(&plan.footprint);
                self.waiting.push_back(id);
            } else {
                let batch = batches.entry(plan.group).or_insert_with(|| self.open(now, plan.group));
                self.join(batch, id, plan);
            }
        }
        batches.into_values().collect()
    }

    /// Answers the client's jobs whose time is up. Returns it if it has others.
    fn expire(&mut self, now: Instant, id: u64) -> Option<&Client> {
        let client = self.clients.get_mut(&id)?;
        while client.jobs.front().is_some_and(|queued| queued.deadline <= now) {
            client.jobs.pop_front()?.expire(client.last_error.as_ref());
        }
        if client.jobs.is_empty() {
            self.clients.remove(&id);
        }
        self.clients.get(&id)
    }

    fn open(&mut self, now: Instant, group: Group) -> Batch {
        self.batches += 1;
        let hold = Hold { group, footprint: Footprint::default(), until: now + LONGEST_HOLD };
        self.holds.insert(self.batches, hold);
        let (number, turns, size) = (self.batches, Vec::new(), Size::default());
        Batch { number, group, turns, size, conflicts: 0, must_be_quick: false }
    }

    fn join(&mut self, batch: &mut Batch, id: u64, plan: Plan) {
        let client = self.clients.get_mut(&id).expect("it has just made a plan");
        batch.turns.push((id, client.jobs.drain(..plan.jobs).collect()));
        batch.size = batch.size.plus(plan.size);
        batch.conflicts = batch.conflicts.max(client.conflicts);
        batch.must_be_quick |=
            batch.group == Group::Common && plan.footprint.reads_digest().is_some();
        self.holds.entry(batch.number).and_modify(|hold| hold.footprint.merge(&plan.footprint));
    }

    /// Answers the jobs of a batch, or queues them again. One whose outcome is unknown never runs again.
    pub(super) fn finish(&mut self, batch: Batch, mut outcome: Outcome) {
        self.holds.remove(&batch.number);
        let is_shared = batch.turns.len() > 1;
        let mut replies = match &mut outcome {
            Outcome::Committed(replies) => std::mem::take(replies).into_iter(),
            Outcome::Failed(_) | Outcome::Slow => Default::default(),
        };
        for (id, mut jobs) in batch.turns {
            let mut client =
                self.clients.remove(&id).expect("it stays while its turn is under way");
            let half = Some(jobs.len().div_ceil(2));
            match &outcome {
                Outcome::Committed(_) => {
                    jobs.drain(..).zip(&mut replies).for_each(|(job, reply)| job.answer(reply));
                    let most_jobs = client.most_jobs.map(|most| most.saturating_mul(2));
                    client = Client { jobs: client.jobs, most_jobs, ..Client::default() };
                }
                Outcome::Slow => client.group = readers(&jobs),
                Outcome::Failed(error) if error.kind() == ErrorKind::Conflict => {
                    (client.group, client.last_error) = (readers(&jobs), Some(error.clone()));
                    client.conflicts += 1;
                    if client.conflicts >= CONFLICTS_BEFORE_SPLIT {
                        client.most_jobs = half;
                    }
                }
                Outcome::Failed(error)
                    if may_be_one_jobs(error) && (is_shared || jobs.len() > 1) =>
                {
                    (client.group, client.last_error) = (Group::Alone(id), Some(error.clone()));
                    if !is_shared {
                        client.most_jobs = half;
                    }
                }
                Outcome::Failed(error) => {
                    jobs.drain(..).for_each(|queued| queued.fail(error));
                    client.last_error = None;
                }
            }
            jobs.into_iter().rev().for_each(|queued| client.jobs.push_front(queued));
            if !client.jobs.is_empty() {
                self.clients.insert(id, client);
                self.waiting.push_back(id);
            }
        }
    }
}

/// The group of those who read what these jobs read. Jobs that read nothing were not the cause of any trouble.
fn readers(jobs: &[Queued]) -> Group {
    let mut footprint = Footprint::default();
    jobs.iter().for_each(|queued| footprint.add(&queued.job));
    footprint.reads_digest().map_or(Group::Common, Group::Readers)
}

/// Whether nothing was committed, and a single job can be the cause. A lease gives a timeout.
fn may_be_one_jobs(error: &Error) -> bool {
    use ErrorKind::{Aborted, Denied, Invalid, Timeout};
    matches!(error.kind(), Denied | Invalid | Aborted | Timeout)
}
