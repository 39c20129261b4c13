//! Section 5 of Chung, Bhargava, Mahoui and Lilien: clients whose caches outlive lost invalidations.
//!
//! The paper gives the sizes of the database and the cache, and the chance of a disconnection. The rest is ours.

use std::time::Duration;

use bdisk_txn::dependency::{Consistency, consistency};
use bdisk_txn::{Doomed, Finish, Level, Options, Protocol, Provenance, Settings, Validator};
use bdisk_wire::air::Stamp;
use bdisk_wire::uplink::Dependencies;
use bdisk_wire::{Time, Timestamp};
use fastrand::Rng;

use super::database::{Database, key, newest, object, span};
use super::{Effort, Op, Sample, Table, exponential, program, ratio};
use crate::world::queue::Queue;

const TRANSACTIONS: u32 = 600;
const OBJECTS: usize = 400;
const CACHE_OBJECTS: usize = 40;
const DISCONNECTION_PROBABILITY: f64 = 0.2;

const MEAN_DISCONNECTION_US: u64 = 2_000_000;
const ROUND_TRIP: Duration = Duration::from_millis(100);
const OPERATION: Duration = Duration::from_millis(10);
const LENGTH: usize = 8;
const WRITE_PROBABILITY: f64 = 0.25;
const HOT_SHARE: f64 = 0.8;
/// How far apart the clients' hot regions begin. Those of 15 clients leave 100 objects to share.
const HOT_STRIDE: usize = 20;
const SHARED_FROM: usize = 15 * HOT_STRIDE;

/// The parameters to try, in every combination.
#[derive(Clone, Debug)]
pub struct Grid {
    /// How many writes a list names.
    pub windows: Vec<usize>,
    /// How many clients there are: 1 to 15.
    pub clients: Vec<usize>,
}

impl Grid {
    /// Figures 2, 4 and 6.
    pub fn window() -> Self {
        Self { windows: vec![5, 10, 20, 30, 40], clients: vec![9] }
    }

    /// Figures 3, 5 and 7.
    pub fn population() -> Self {
        Self { windows: vec![20], clients: vec![3, 6, 9, 12, 15] }
    }
}

/// Runs the three workloads over a grid.
pub fn run(grid: &Grid, effort: Effort) -> Table {
    let mut table = Table::new("dependency", None);
    for (name, workload) in
        [("W1", Workload::Private), ("W2", Workload::Overlapping), ("W3", Workload::Uniform)]
    {
        for &window in &grid.windows {
            for &clients in &grid.clients {
                let labels = vec![
                    ("workload", name.into()),
                    ("window", window.into()),
                    ("clients", clients.into()),
                ];
                let run = |rng, count| Cell::new(workload, window, clients, rng).run(count);
                table.add(labels, &effort.repeat(TRANSACTIONS, run));
            }
        }
    }
    table
}

#[derive(Clone, Copy)]
enum Workload {
    Private,
    Overlapping,
    Uniform,
}

impl Workload {
    fn program(self, rng: &mut Rng, client: usize) -> Vec<Op> {
        let own = client * HOT_STRIDE;
        let (update_share, hot, cold) = match self {
            Self::Private => (0.2, own..own + HOT_STRIDE, SHARED_FROM..OBJECTS),
            Self::Overlapping => (0.5, own..own + 2 * HOT_STRIDE, 0..OBJECTS),
            Self::Uniform => (0.3, 0..OBJECTS, 0..OBJECTS),
        };
        let writes = if rng.f64() < update_share { WRITE_PROBABILITY } else { 0.0 };
        program(rng, LENGTH, writes, |rng| {
            let region = if rng.f64() < HOT_SHARE { &hot } else { &cold };
            rng.usize(region.clone())
        })
    }
}

struct Cached {
    object: usize,
    version: Timestamp,
    list: Dependencies,
    /// The last report before a disconnection that it has been kept through.
    lapsed: Option<Stamp>,
}

/// The least recently used comes first.
#[derive(Default)]
struct Cache(Vec<Cached>);

impl Cache {
    fn take(&mut self, object: usize) -> Option<Cached> {
        self.0.iter().position(|cached| cached.object == object).map(|at| self.0.remove(at))
    }

    fn put(&mut self, cached: Cached) {
        if self.0.len() == CACHE_OBJECTS {
            self.0.remove(0);
        }
        self.0.push(cached);
    }

    /// Fetches the latest version, and drops the copies that its list does not vouch for.
    fn pull(&mut self, database: &Database, object: usize) -> Cached {
        let list = database.certifier.dependencies(&key(object)).unwrap_or_default();
        self.0.retain(|cached| {
            let is_consistent =
                |seal| consistency(&list, &span(cached.object), seal) == Consistency::Consistent;
            cached.lapsed.is_none_or(|last| is_consistent(last.seal))
        });
        Cached { object, version: database.versions[object], list, lapsed: None }
    }
}

struct Attempt {
    ops: Vec<Op>,
    done: usize,
    /// Whether the present step has waited for the server's answer.
    has_asked: bool,
    began: Time,
    validator: Validator,
}

impl Attempt {
    fn new(ops: Vec<Op>, began: Time) -> Self {
        let options = Options { level: Level::UpdateConsistent, ..Options::default() };
        let validator = Validator::new(Protocol::Dependency, options);
        Self { ops, done: 0, has_asked: false, began, validator }
    }
}

#[derive(Default)]
struct Client {
    cache: Cache,
    is_away: bool,
    attempt: Option<Attempt>,
}

enum Progress {
    After(Duration),
    ReportedCommit { is_local: bool },
    Rejected,
}

#[derive(Default)]
struct Tally {
    commits: u32,
    local_commits: u32,
    early_aborts: u32,
    rejections: u32,
    waited: Duration,
}

struct Cell {
    workload: Workload,
    rng: Rng,
    queue: Queue<usize>,
    database: Database,
    clients: Vec<Client>,
    tally: Tally,
}

impl Cell {
    fn new(workload: Workload, window: usize, clients: usize, rng: Rng) -> Self {
        let settings = Settings { window, ..Settings::default() };
        let mut queue = Queue::new(Time(0));
        (0..clients).for_each(|client| queue.push(Time(0), client));
        Self {
            workload,
            rng,
            queue,
            database: Database::new(Protocol::Dependency, &settings, OBJECTS),
            clients: (0..clients).map(|_| Client::default()).collect(),
            tally: Tally::default(),
        }
    }

    fn run(mut self, transactions: u32) -> Sample {
        while self.tally.commits < transactions
            && let Some(client) = self.queue.pop(Time(u64::MAX))
        {
            let pause = match self.clients[client].attempt.take() {
                Some(attempt) => self.go_on(client, attempt),
                None => self.begin(client),
            };
            self.queue.push(self.queue.now() + pause, client);
        }
        let Tally { commits, local_commits, early_aborts, rejections, waited } = self.tally;
        let aborts = early_aborts + rejections;
        vec![
            ("aborts_per_50", 50.0 * ratio(aborts, commits)),
            ("early_aborts_per_50", 50.0 * ratio(early_aborts, commits)),
            ("local_share", ratio(local_commits, commits)),
            ("wait_ms", ratio(waited.as_secs_f64() * 1e3, commits + aborts)),
            ("commits_per_s", ratio(commits, self.queue.now().since(Time(0)).as_secs_f64())),
        ]
    }

    /// Begins a transaction, or disconnects first.
    fn begin(&mut self, index: usize) -> Duration {
        let (now, client) = (self.queue.now(), &mut self.clients[index]);
        client.is_away = !client.is_away && self.rng.f64() < DISCONNECTION_PROBABILITY;
        if client.is_away {
            let (position, seal) = (self.database.position, self.database.seal(now));
            for cached in &mut client.cache.0 {
                cached.lapsed.get_or_insert(Stamp { position, seal, ..Stamp::default() });
            }
            return Duration::from_micros(exponential(&mut self.rng, MEAN_DISCONNECTION_US));
        }
        client.attempt = Some(Attempt::new(self.workload.program(&mut self.rng, index), now));
        Duration::ZERO
    }

    fn go_on(&mut self, index: usize, mut attempt: Attempt) -> Duration {
        let progress = self.step(index, &mut attempt);
        let (now, client) = (self.queue.now(), &mut self.clients[index]);
        if let Ok(Progress::After(pause)) = progress {
            client.attempt = Some(attempt);
            return pause;
        }
        self.tally.waited += now.since(attempt.began);
        if let Ok(Progress::ReportedCommit { is_local }) = progress {
            self.tally.commits += 1;
            self.tally.local_commits += u32::from(is_local);
            return Duration::ZERO;
        }
        self.tally.early_aborts += u32::from(progress.is_err());
        self.tally.rejections += u32::from(progress.is_ok());
        // A stale copy would doom the next attempt too.
        let is_used = |object| attempt.ops.iter().any(|op| op.object == object);
        client.cache.0.retain(|cached| cached.lapsed.is_none() || !is_used(cached.object));
        client.attempt = Some(Attempt::new(attempt.ops, now));
        Duration::ZERO
    }

    fn step(&mut self, index: usize, attempt: &mut Attempt) -> Result<Progress, Doomed> {
        let seal = self.database.seal(self.queue.now());
        let has_asked = std::mem::take(&mut attempt.has_asked);
        let Some(&op) = attempt.ops.get(attempt.done) else {
            if has_asked {
                return Ok(self.certify(index, attempt));
            }
            attempt.validator.check(seal)?;
            if attempt.ops.iter().all(|op| !op.writes)
                && attempt.validator.finish_read_only(seal)? == Finish::Here
            {
                return Ok(Progress::ReportedCommit { is_local: true });
            }
            attempt.has_asked = true;
            return Ok(Progress::After(ROUND_TRIP));
        };

        attempt.validator.check(seal)?;
        let cache = &mut self.clients[index].cache;
        let cached = match cache.take(op.object) {
            Some(cached) => cached,
            None if has_asked => cache.pull(&self.database, op.object),
            None => {
                attempt.has_asked = true;
                return Ok(Progress::After(ROUND_TRIP));
            }
        };
        let from = Provenance { dependencies: Some(&cached.list), lapsed: cached.lapsed.as_ref() };
        let read = attempt.validator.read(&span(op.object), newest(cached.version), from);
        cache.put(cached);
        read?;
        if op.writes {
            attempt.validator.write(&key(op.object), seal)?;
        }
        attempt.done += 1;
        Ok(Progress::After(OPERATION))
    }

    /// A commit is reported at once to the clients that are connected. Its own keeps what it wrote.
    fn certify(&mut self, index: usize, attempt: &Attempt) -> Progress {
        let before = self.database.position;
        let request = attempt.validator.commit(before);
        let Ok(commit) = self.database.commit(self.queue.now(), request, &attempt.ops) else {
            return Progress::Rejected;
        };
        let written = || commit.writes.iter().map(|write| object(&write.key));
        for client in self.clients.iter_mut().filter(|client| !client.is_away) {
            client.cache.0.retain(|cached| written().all(|object| object != cached.object));
            client.attempt.iter_mut().for_each(|other| other.validator.observe(&commit, before));
        }
        let cache = &mut self.clients[index].cache;
        for object in written() {
            let cached = cache.pull(&self.database, object);
            cache.put(cached);
        }
        Progress::ReportedCommit { is_local: false }
    }
}
