//! A server's lasting connection: it holds the cell's groups, follows the log, and may come to hold the lead.

mod leading;

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bdisk_net::Cell;
use bdisk_txn::Protocol;
use bdisk_wire::Timestamp;
use bdisk_wire::uplink::Point;
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use tokio_postgres::Statement;

use self::leading::Lead;
use super::health::{self, Alarm, NO_STANDBY};
use super::loss::{Lost, REPORTED};
use super::session::Session;
use super::{LEADER_LOCK, StoreUrl, Term, point, roster, schema, signed, standby, unsigned};
use crate::keyring::Roster;
use crate::store::{Accepted, LogRead, Tail, decode};

/// How long a member may be silent before PostgreSQL ends its connection, and so how long a failover can take.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
/// How often a member asks whether PostgreSQL is fit to take commits.
const CHECKUP_INTERVAL: Duration = Duration::from_secs(1);
/// How long a write may be under way before followers wait for its end.
const WRITE_TIME: Duration = Duration::from_millis(200);
const NO_WRITER: &str = "0";

/// One statement sees one moment. `$2` is how many bytes to take beyond the first entry; below zero, not even that.
const READ: &str = "
    select state.*, roster.version as roster, first.follows is not null as is_kept, array(
        select entry from (
            select * from bdisk.log where follows >= $1 order by follows limit 1024
        ) as next
        where next.end_byte <= first.end_byte + $2 order by follows
    ) as entries, (select value from bdisk.records where name = 't') as lineage,
    current_setting('synchronous_standby_names') <> '' as has_standbys, state.xmax::text as writer
    from bdisk.state cross join bdisk.roster left join bdisk.log as first on first.follows = $1";

/// What a server joins a database as.
#[derive(Clone)]
pub(crate) struct Membership {
    pub(crate) url: StoreUrl,
    pub(crate) cell: Cell,
    /// Where the other cells reach it while it leads.
    pub(crate) peer_address: SocketAddr,
    pub(crate) protocol: Protocol,
    /// How much of the log it keeps while it leads.
    pub(crate) log_bytes: u64,
    /// Raised while the store takes no commits.
    pub(crate) alarm: Alarm,
}

/// What a log read at the store found.
pub(crate) struct StoreState {
    pub(crate) term: Term,
    pub(crate) last: Point,
    /// What cells have reported to be missing.
    pub(crate) lost: Vec<Lost>,
    /// The transaction that has last tried to change this state.
    writer: String,
    /// `None` if the log no longer reaches back to where the log read began.
    pub(crate) tail: Option<Tail>,
}

/// After any error, drop it and join again.
pub(crate) struct Member {
    pub(super) membership: Membership,
    read: Statement,
    /// Its term, once it has begun one.
    lead: Mutex<Option<Lead>>,
    /// As of the last read or write.
    pub(super) roster_version: Mutex<u64>,
    pub(super) session: Session,
    checkup: Option<Checkup>,
    /// The writer of the last log read, and when it was first seen.
    writer: (String, Instant),
}

#[derive(Clone, Copy)]
struct Checkup {
    at: Instant,
    lacks_standby: bool,
    lacks_fsync: bool,
}

impl Member {
    /// The error is `AddrInUse` if another server has one of the cell's groups, which may be this one's last
    /// connection, and `InvalidInput` if the database runs another protocol.
    pub(crate) fn join(membership: &Membership) -> io::Result<Self> {
        let mut session = schema::open(&membership.url, PATIENCE)?;
        session.alarm = membership.alarm.clone();
        agree_on(&session, membership.protocol)?;
        let groups = membership.cell.groups;
        if !(try_lock(&session, lock_of(groups.reports()))?
            && try_lock(&session, lock_of(groups.pages()))?)
        {
            // A session that waits for a standby outlives its connection, and keeps its locks.
            if session.ask(health::lacks_standby(&session.client))? {
                return Err(io::Error::other(NO_STANDBY));
            }
            let cause = format!(
                "another cell airs on {} or {}; give each cell two addresses of its own with --group",
                groups.reports(),
                groups.pages()
            );
            return Err(io::Error::new(io::ErrorKind::AddrInUse, cause));
        }
        roster::enrol(&session, &membership.cell)?;
        let listen = format!("listen bdisk; listen {}", standby::CHANNEL);
        session.ask(session.client.batch_execute(&listen))?;
        let read = format!("select *, {REPORTED} from ({READ}) as news");
        Ok(Self {
            membership: membership.clone(),
            read: session.ask(session.client.prepare(&read))?,
            lead: Mutex::new(None),
            roster_version: Mutex::new(0),
            session,
            checkup: None,
            writer: (NO_WRITER.into(), Instant::now()),
        })
    }

    /// Call it after each trip that has succeeded. It clears the alarm, unless a commit would have to wait.
    pub(crate) fn check_health(&mut self) -> io::Result<()> {
        let (session, client) = (&self.session, &self.session.client);
        let checkup = match self.checkup {
            Some(recent) if recent.at.elapsed() < CHECKUP_INTERVAL => recent,
            _ => Checkup {
                at: Instant::now(),
                lacks_standby: session.ask(health::lacks_standby(client))?,
                lacks_fsync: session.ask(health::setting(client, "fsync"))? == "off",
            },
        };
        let last = self.checkup.replace(checkup);
        if checkup.lacks_fsync && !last.is_some_and(|last| last.lacks_fsync) {
            tracing::warn!("PostgreSQL runs with fsync off, so a power cut can lose commits");
        }
        match checkup.lacks_standby {
            true => session.alarm.raise(NO_STANDBY),
            false => session.alarm.clear(),
        }
        Ok(())
    }

    /// Returns once all that any connection has read so far would survive a failover.
    pub(crate) fn await_standbys(&self) -> io::Result<()> {
        self.session.await_standbys()
    }

    /// A number for a run that no cell has had, and above all that any has.
    pub(crate) fn next_run(&self) -> io::Result<u32> {
        let count = "update bdisk.state set runs = runs + 1 returning runs";
        let row = self.session.ask(self.session.client.query_one(count, &[]))?;
        run_number(unsigned(&row, "runs"))
    }

    pub(crate) fn read(&self, log_read: LogRead) -> io::Result<StoreState> {
        let (after, bytes) =
            (signed(log_read.after.0), log_read.bytes.min(i32::MAX as usize) as i64 - 1);
        let row = self.session.ask(self.session.client.query_one(&self.read, &[&after, &bytes]))?;
        *self.roster_version.lock() = unsigned(&row, "roster");

        let mut tail = Tail { commits: Vec::new(), seal: Timestamp::ZERO, last: point(&row) };
        if row.get("has_standbys") {
            self.session.await_replication(tail.last.position)?;
        }
        for entry in row.get::<_, Vec<&[u8]>>("entries") {
            let (seal, commits): (Timestamp, Vec<Accepted>) = decode(entry)?;
            tail.seal = seal;
            tail.commits.extend(commits);
        }
        if tail.reaches_end(log_read) {
            tail.seal = Timestamp(unsigned(&row, "seal"));
        }
        Ok(StoreState {
            term: Term::of(&row)?,
            last: tail.last,
            lost: Lost::reported(&row)?,
            writer: row.get("writer"),
            tail: (row.get("is_kept") || log_read.after >= tail.last.position).then_some(tail),
        })
    }

    /// Whether a write has been under way for long, as one is that waits for a standby. Its agent may have given up,
    /// and must not then be shown a database without it.
    pub(crate) fn is_write_stalled(&mut self, news: &StoreState) -> io::Result<bool> {
        if news.writer != self.writer.0 {
            self.writer = (news.writer.clone(), Instant::now());
        }
        if news.writer == NO_WRITER || self.writer.1.elapsed() < WRITE_TIME {
            return Ok(false);
        }
        // If it has committed since the log read, that look is out of date too.
        let is_running = "
            select exists (select from pg_locks where transactionid::text = $1)
                or exists (select from bdisk.state where xmax::text <> $1)";
        self.session.ask(self.session.client.query_one_scalar(is_running, &[&news.writer]))
    }

    /// Makes every cell of the store's present `epoch` stop.
    pub(crate) fn report(&self, lost: Lost, epoch: u64) {
        lost.report(&self.session, epoch);
    }

    /// Takes the lead if nobody has it. A term begins with [`Store::start`](crate::store::Store::start).
    pub(crate) fn try_to_lead(&self) -> io::Result<bool> {
        try_lock(&self.session, LEADER_LOCK)
    }

    /// Gives back a lead in which no term has begun.
    pub(crate) fn decline_lead(&self) -> io::Result<()> {
        let unlock = "select pg_advisory_unlock($1)";
        self.session.ask(self.session.client.execute(unlock, &[&LEADER_LOCK])).map(drop)
    }

    /// The roster, if the last read or write showed one newer than `version`.
    pub(crate) fn roster_after(&self, version: u64) -> io::Result<Option<Roster>> {
        let is_newer = *self.roster_version.lock() > version;
        is_newer.then(|| self.roster()).transpose()
    }

    pub(crate) fn roster(&self) -> io::Result<Roster> {
        roster::read(&self.session)
    }

    /// Waits for `future`; `None` if the store has news first, or the connection has ended.
    pub(crate) fn wait_for<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        self.session.runtime.block_on(async {
            tokio::select! {
                biased;
                output = future => Some(output),
                () = self.session.heard.stirred.notified() => None,
            }
        })
    }

    /// How long the connection of a server that has died may keep its locks.
    pub(crate) const LINGER: Duration = PATIENCE.saturating_add(Duration::from_secs(1));
}

/// Cells air what the leader certified, so all must read it by the same rules.
fn agree_on(session: &Session, protocol: Protocol) -> io::Result<()> {
    let (client, own) = (&session.client, protocol as i16);
    let choose = "update bdisk.state set protocol = $1 where protocol is null";
    session.ask(client.execute(choose, &[&own]))?;
    let chosen: i16 =
        session.ask(client.query_one_scalar("select protocol from bdisk.state", &[]))?;
    if chosen == own {
        return Ok(());
    }
    let cause = match Protocol::from_number(chosen as u8).map(Protocol::name) {
        Some(name) => format!(
            "its cells run the protocol {name}; give --protocol {name}, or change it by a backup and a restore"
        ),
        None => "its cells run a protocol that this bdisk does not know; upgrade bdisk".into(),
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
}

fn try_lock(session: &Session, lock: i64) -> io::Result<bool> {
    session.ask(session.client.query_one_scalar("select pg_try_advisory_lock($1)", &[&lock]))
}

fn lock_of(group: SocketAddr) -> i64 {
    let hash = digest(&SHA256, format!("bdisk {group}").as_bytes());
    i64::from_be_bytes(*hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
}

pub(super) fn run_number(runs: u64) -> io::Result<u32> {
    u32::try_from(runs)
        .map_err(|_| io::Error::other("its runs are used up; restore a backup of it"))
}
