//! The store worker for PostgreSQL: it follows the log, takes the lead when that is free, and connects again.

use std::sync::Weak;
use std::time::{Duration, Instant};
use std::{io, thread};

use bdisk_wire::Position;
use bdisk_wire::block::Run;
use bdisk_wire::uplink::Point;
use crossbeam_channel as channel;

use super::mark::CellMark;
use super::new_run;
use crate::Error;
use crate::core::{LogUpdate, Snapshot};
use crate::data_dir::DataDir;
use crate::driver::context::{Context, Snapshots};
use crate::driver::messages::{Input, Route, StoreRequests};
use crate::keyring::{Keyring, Roster};
use crate::store::postgres::{self, Lost, Member, Membership, Term};
use crate::store::{Batch, LogRead, RunNumber, Store, StoreRequest, Tail};

const PAUSE_BEFORE_JOINING: Duration = Duration::from_millis(200);
/// How often a follower tries the leader's lock, however often it reads the log.
const ELECTION_INTERVAL: Duration = Duration::from_millis(50);
/// How long a follower that is behind leaves a vacant lead to one that is not.
const CATCH_UP_PREFERENCE: Duration = Duration::from_millis(500);

/// A cell that had its groups most likely finds them held by its own last session.
const GROUPS_HELD: &str = "PostgreSQL has not yet ended this cell's last session, or a cell that started \
    meanwhile has its addresses; pg_locks shows who holds the advisory locks";

pub(in crate::driver) struct PostgresWorker {
    membership: Membership,
    member: Option<Member>,
    /// The last term that the core was told of.
    term: Term,
    mark: CellMark,
    signing_seed: [u8; 32],
    roster_version: u64,
    next_election: Instant,
    /// Since when every try has found the lead vacant.
    vacant_since: Option<Instant>,
}

/// What came of a try for the lead.
#[derive(Clone, Copy, PartialEq)]
enum Election {
    Lost,
    Won,
    /// Nobody leads, and this server's air would take long to carry the rest of the log.
    TooFarBehind,
}

/// Why a log read has no result.
enum ReadFailure {
    /// Another connection may do better.
    Passing(io::Error),
    /// A write is stalled, and nothing is current until it has ended.
    Stalled,
    /// The server must stop, as when the store does not hold what it has aired.
    Lasting(String),
}

impl From<io::Error> for ReadFailure {
    fn from(error: io::Error) -> Self {
        Self::Passing(error)
    }
}

impl PostgresWorker {
    /// Joins a database, which is made if need be, and returns all that a server starts from.
    pub(super) fn open(
        membership: Membership,
        dir: &DataDir,
    ) -> Result<(Self, Roster, Run, Snapshot), Error> {
        let url = membership.url.clone();
        if url.is_exposed() {
            tracing::warn!(
                "nothing proves that {url} is the store, and it holds the server's keys; \
                 add sslmode=verify-full&sslrootcert=FILE to its URL"
            );
        }
        let last_run = CellMark::audit(dir, &url)?;
        let keyring =
            || Keyring::generate().map(|keyring| keyring.to_toml()).map_err(io::Error::other);
        let open = || {
            let (epoch, rows) = (bdisk_net::wall_micros(), std::iter::empty());
            postgres::create(&url, keyring, epoch, Default::default(), rows)?;
            let member = join_at_start(&membership)?;
            let (roster, number) = (member.roster()?, member.next_run()?);
            io::Result::Ok((load(&membership, &member)?, member, roster, number))
        };
        let ((term, snapshot), member, roster, number) =
            open().map_err(|cause| Error::at_store(&url, &cause))?;
        let database = postgres::database_id(&roster.keyring);
        let store_worker = Self {
            membership,
            member: Some(member),
            mark: CellMark::open(dir, last_run, database, &term, snapshot.last)?,
            term,
            signing_seed: roster.keyring.signing_seed.0,
            roster_version: roster.version,
            next_election: Instant::now(),
            vacant_since: None,
        };
        let run = store_worker.run(number);
        Ok((store_worker, roster, run, snapshot))
    }

    /// Where commits go while the core follows.
    pub(super) fn route(&self) -> Route {
        let leader = self.term.leader.map(|address| (address, self.term.number));
        leader.map_or(Route::Unknown, |(address, run)| Route::Leader { address, run })
    }

    pub(super) fn snapshots(&self) -> Snapshots {
        let url = self.membership.url.clone();
        Box::new(move || postgres::rows(&url))
    }

    fn run(&self, number: u32) -> Run {
        let number = RunNumber { epoch: self.term.epoch, run: number };
        new_run(self.signing_seed, self.membership.protocol, number, self.term.lineage.clone())
    }

    pub(super) fn serve(
        mut self,
        mut store_requests: StoreRequests,
        engine: &channel::Sender<Input>,
        context: &Weak<Context>,
    ) {
        let to_engine = engine.clone();
        self.membership.alarm.listen(move |cause| _ = to_engine.send(Input::StoreUnusable(cause)));
        loop {
            let request = match &self.member {
                Some(member) => member.wait_for(store_requests.recv()),
                None => Some(store_requests.blocking_recv()),
            };
            let input = match request {
                None => Some(Input::LogAdvanced),
                Some(None) => None,
                Some(Some(StoreRequest::Write(batch))) => Some(self.write(batch, context)),
                Some(Some(StoreRequest::ReadLog(log_read))) => {
                    self.read_log_until_done(log_read, &store_requests, context)
                }
            };
            if input.is_none_or(|input| engine.send(input).is_err()) {
                return;
            }
        }
    }

    /// Nothing is written twice: after an error, only the log can tell what became of the batch.
    fn write(&mut self, batch: Batch, context: &Weak<Context>) -> Input {
        let mut member = self.member.take().expect("a leader that loses its connection resigns");
        let written = member.write(&batch).and_then(|()| self.share_roster(&member, context));
        match written.and_then(|()| member.check_health()) {
            Ok(()) => {
                self.member = Some(member);
                let marked = self.mark.advance(&self.term.lineage, [batch.last]);
                marked.map_or_else(Input::Fatal, |()| Input::Stored(batch))
            }
            Err(cause) => {
                tracing::warn!("giving up the lead: {cause}");
                self.term.leader = None;
                Input::LeadLost
            }
        }
    }

    /// Tries a log read until it has a result; `None` if the engine ends first.
    fn read_log_until_done(
        &mut self,
        log_read: LogRead,
        store_requests: &StoreRequests,
        context: &Weak<Context>,
    ) -> Option<Input> {
        while !store_requests.is_closed() {
            let was_connected = self.member.is_some();
            match self.read_log(log_read, context) {
                Ok(update) => return Some(Input::LogRead(Box::new(update), self.route())),
                Err(ReadFailure::Lasting(cause)) => return Some(Input::Fatal(cause)),
                Err(ReadFailure::Stalled) => thread::sleep(ELECTION_INTERVAL),
                Err(ReadFailure::Passing(cause)) if was_connected => {
                    tracing::debug!("lost the connection to the store: {cause}");
                }
                Err(ReadFailure::Passing(cause)) => {
                    self.membership.alarm.raise(&match cause.kind() {
                        io::ErrorKind::AddrInUse => GROUPS_HELD.into(),
                        _ => cause.to_string(),
                    });
                    thread::sleep(PAUSE_BEFORE_JOINING);
                }
            }
        }
        None
    }

    fn read_log(
        &mut self,
        log_read: LogRead,
        context: &Weak<Context>,
    ) -> Result<LogUpdate, ReadFailure> {
        let mut member = self.member.take().map_or_else(|| Member::join(&self.membership), Ok)?;
        let state = member.read(log_read)?;
        self.check_history(&member, &state.term, state.last, &state.lost)?;
        self.share_roster(&member, context)?;
        member.check_health()?;
        if member.is_write_stalled(&state)? {
            self.member = Some(member);
            return Err(ReadFailure::Stalled);
        }
        let election = match &state.tail {
            Some(tail) => self.try_to_lead(&member, tail.reaches_end(log_read))?,
            None => Election::Lost,
        };
        let update = match state.tail.filter(|_| election != Election::TooFarBehind) {
            Some(_) if election == Election::Won => self.take_over(&member, log_read)?,
            Some(tail)
                if (state.term.number, &state.term.lineage)
                    == (self.term.number, &self.term.lineage) =>
            {
                LogUpdate::Tail(tail)
            }
            Some(tail) => {
                let number = member.next_run()?;
                self.term = state.term;
                self.term
                    .leader
                    .inspect(|leader| tracing::info!("following the leader at {leader}"));
                LogUpdate::NewLeader(self.run(number), tail)
            }
            None => {
                tracing::warn!(
                    "this cell is too far behind the log, and loads the database anew; \
                     if that recurs, raise its rate or the leader's --log-size"
                );
                let number = member.next_run()?;
                let (term, snapshot) = load(&self.membership, &member)?;
                self.check_history(&member, &term, snapshot.last, &[])?;
                self.term = term;
                LogUpdate::Reload(self.run(number), snapshot)
            }
        };
        let marked = match &update {
            LogUpdate::Tail(tail)
            | LogUpdate::NewLeader(_, tail)
            | LogUpdate::Lead { tail, .. } => {
                let points = tail.commits.iter().map(|commit| commit.receipt.point);
                self.mark.advance(&self.term.lineage, points)
            }
            LogUpdate::Reload(_, snapshot) => {
                self.mark.advance(&self.term.lineage, [snapshot.last])
            }
        };
        self.member = Some(member);
        marked.map(|()| update).map_err(ReadFailure::Lasting)
    }

    /// Fails unless a store in `term` and at `last` has all that this cell has aired, and no other cell misses any.
    fn check_history(
        &self,
        member: &Member,
        term: &Term,
        last: Point,
        reported: &[Lost],
    ) -> Result<(), ReadFailure> {
        let url = &self.membership.url;
        if term.epoch != self.term.epoch {
            let cause =
                format!("the store {url} now holds another database or epoch; restart the server");
            return Err(ReadFailure::Lasting(cause));
        }
        let missing = self.mark.missing_from(term, last);
        missing.inspect(|&lost| member.report(lost, term.epoch));
        match Lost::together(reported.iter().copied().chain(missing)) {
            Some(lost) => Err(ReadFailure::Lasting(self.mark.refusal(url, lost))),
            None => Ok(()),
        }
    }

    fn try_to_lead(&mut self, member: &Member, has_whole_log: bool) -> io::Result<Election> {
        let now = Instant::now();
        if now < self.next_election {
            return Ok(Election::Lost);
        }
        self.next_election = now + ELECTION_INTERVAL;
        let vacant_since = self.vacant_since.take().unwrap_or(now);
        if !member.try_to_lead()? {
            return Ok(Election::Lost);
        } else if has_whole_log {
            return Ok(Election::Won);
        }
        member.decline_lead()?;
        self.vacant_since = Some(vacant_since).filter(|&since| now < since + CATCH_UP_PREFERENCE);
        Ok(if self.vacant_since.is_some() { Election::Lost } else { Election::TooFarBehind })
    }

    /// The last leader may have written until the new term began, so the log is read after that.
    fn take_over(&mut self, member: &Member, log_read: LogRead) -> Result<LogUpdate, ReadFailure> {
        let (number, recovered) = member.start()?;
        // A leader makes no log reads. From here on, a repair or a report of a loss ends its term.
        let state = member.read(LogRead { bytes: 0, ..log_read })?;
        self.check_history(member, &state.term, state.last, &state.lost)?;
        let mut commits = Vec::new();
        while let after = Position(log_read.after.0 + commits.len() as u64)
            && after < recovered.last.position
        {
            let tail = member.read(LogRead { after, bytes: usize::MAX })?.tail;
            commits.extend(tail.ok_or_else(|| io::Error::other("the log has moved on"))?.commits);
        }
        let tickets = member.roster()?.keyring.names();
        tracing::info!("leading, in term {}", number.run);
        self.term = Term {
            number: number.run,
            leader: None,
            lineage: recovered.lineage.clone(),
            ..self.term
        };
        let tail = Tail { commits, seal: recovered.last.timestamp, last: recovered.last };
        Ok(LogUpdate::Lead { run: self.run(number.run), tail, recovered, tickets })
    }

    /// This comes before the store request's result, so that whoever waits for one then finds every ticket issued so far.
    fn share_roster(&mut self, member: &Member, context: &Weak<Context>) -> io::Result<()> {
        if let Some(roster) = member.roster_after(self.roster_version)? {
            self.roster_version = roster.version;
            context.upgrade().inspect(|context| context.learn(roster));
        }
        Ok(())
    }
}

/// The groups may still be held for this server's predecessor.
fn join_at_start(membership: &Membership) -> io::Result<Member> {
    let until = Instant::now() + Member::LINGER;
    loop {
        match Member::join(membership) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < until => {
                thread::sleep(PAUSE_BEFORE_JOINING)
            }
            joined => return joined,
        }
    }
}

fn load(membership: &Membership, member: &Member) -> io::Result<(Term, Snapshot)> {
    let taken_at = crate::driver::clock::now();
    let whole = postgres::snapshot(&membership.url)?;
    member.await_standbys()?;
    let rows = whole.rows.collect::<io::Result<_>>()?;
    Ok((whole.term, Snapshot { taken_at, last: whole.last, seal: whole.seal, rows }))
}
