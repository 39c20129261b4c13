//! Requests to the server: what to send, what to send again, and what an answer or its absence means.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Poll;
use std::time::Duration;

use bdisk_wire::air::Page;
use bdisk_wire::uplink::{
    Commit, Conflict, Dependencies, Point, REQUESTS_IN_FLIGHT, Refusal, RefusalKind, Reply,
    Request, Tagged,
};
use bdisk_wire::{CommitId, Position, Time, Timestamp};

use crate::clock::ServerClock;
use crate::{Error, ErrorKind, Result};

/// How long a request waits after the server was too busy for it.
const BUSY_PAUSE: Duration = Duration::from_millis(50);

/// Names one request until its outcome is taken or it is cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId(u64);

/// A page, and what its one row depends on if the server said.
type Pulled = (Page, Option<Dependencies>);

struct Call {
    request: Request,
    /// When the request may be sent; `None` while it is on the current connection.
    due: Option<Time>,
    /// A connection was lost while it carried this request, so the server may have it.
    in_doubt: bool,
    /// When a commit may no longer be applied, on the agent's clock.
    expiry: Option<Time>,
    /// The server has told the commit to wait for a lease.
    met_lease: bool,
    /// The commit is sent again after meeting a lease.
    waits_for_leases: bool,
}

pub(crate) struct Uplink {
    secret: [u8; 32],
    next_number: u64,
    calls: BTreeMap<CallId, Call>,
    queue: BTreeSet<(Time, CallId)>,
    commits: BTreeMap<CommitId, CallId>,
    outcomes: BTreeMap<CallId, Result<Point>>,
    /// The epoch of the connection, if there is one.
    connected: Option<u64>,
    /// Requests on the connection that the server has not answered, cancelled ones included.
    in_flight: usize,
    /// A position that the server has reached.
    server_position: Position,
    /// Why the last connection or request failed.
    last_error: Option<String>,
}

impl Uplink {
    pub(crate) fn new(secret: [u8; 32]) -> Self {
        Self {
            secret,
            next_number: 1,
            calls: BTreeMap::new(),
            queue: BTreeSet::new(),
            commits: BTreeMap::new(),
            outcomes: BTreeMap::new(),
            connected: None,
            in_flight: 0,
            server_position: Position(0),
            last_error: None,
        }
    }

    fn number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    /// A name for a transaction that takes locks.
    pub(crate) fn holder_id(&mut self) -> CommitId {
        let number = self.number();
        CommitId::derive(&self.secret, number)
    }

    /// Gives up locks, if there is a connection to say so on. Otherwise they expire.
    pub(crate) fn release(&mut self, now: Time, holder: CommitId) {
        if self.is_connected() {
            self.call(now, Request::Release(holder));
        }
    }

    /// Queues a request to be sent from `due` on. A commit gets its id and its epoch when it is sent.
    pub(crate) fn call(&mut self, due: Time, request: Request) -> CallId {
        let id = CallId(self.number());
        self.calls.insert(
            id,
            Call {
                request,
                due: Some(due),
                in_doubt: false,
                expiry: None,
                met_lease: false,
                waits_for_leases: true,
            },
        );
        self.queue.insert((due, id));
        id
    }

    /// Queues a commit that must not be applied after `expiry`.
    pub(crate) fn commit(&mut self, now: Time, commit: Commit, expiry: Option<Time>) -> CallId {
        let id = self.call(now, Request::Commit(commit));
        self.calls.entry(id).and_modify(|call| call.expiry = expiry);
        id
    }

    /// Where the commit was placed, or what the pull or sync was as of.
    pub(crate) fn poll(&mut self, id: CallId) -> Poll<Result<Point>> {
        self.outcomes.remove(&id).map_or(Poll::Pending, Poll::Ready)
    }

    pub(crate) fn has_outcome(&self, id: CallId) -> bool {
        self.outcomes.contains_key(&id)
    }

    /// Makes the next lease that a commit meets its end. Returns whether it has met one, and is on its way again.
    pub(crate) fn stop_waiting(&mut self, id: CallId) -> bool {
        self.calls.get_mut(&id).is_some_and(|call| {
            call.waits_for_leases = false;
            call.met_lease && call.due.is_none()
        })
    }

    /// Forgets a call. Returns whether it is a commit that the server may have.
    pub(crate) fn cancel(&mut self, id: CallId) -> bool {
        self.outcomes.remove(&id);
        let Some(call) = self.calls.remove(&id) else { return false };
        if let Some(due) = call.due {
            self.queue.remove(&(due, id));
        }
        let Request::Commit(commit) = call.request else { return false };
        self.commits.remove(&commit.id);
        call.in_doubt || call.due.is_none()
    }

    fn finish(&mut self, id: CallId, outcome: Result<Point>) {
        self.cancel(id);
        self.outcomes.insert(id, outcome);
    }

    /// Ends the calls that `is_failed` picks with `error`, or as unknown where the server may have them.
    fn fail(&mut self, error: &Error, is_failed: impl Fn(&Call) -> bool) {
        let failed: Vec<_> =
            self.calls.iter().filter(|(_, call)| is_failed(call)).map(|(&id, _)| id).collect();
        for id in failed {
            let error = if self.cancel(id) { unknown(error) } else { error.clone() };
            self.outcomes.insert(id, Err(error));
        }
    }

    /// The server does not accept the ticket. A commit that it may have waits for its timeout, since `unknown` is
    /// final only once it has expired.
    pub(crate) fn denied(&mut self, error: &Error) {
        self.fail(error, |call| !(call.in_doubt && call.expiry.is_some()));
    }

    /// The server has another history now. Commits were made for the old one and end; the rest is asked anew.
    pub(crate) fn leave_history(&mut self, error: &Error) {
        self.disconnected(None);
        self.server_position = Position(0);
        for outcome in self.outcomes.values_mut().flatten() {
            outcome.position = Position(0);
        }
        self.fail(error, |call| matches!(call.request, Request::Commit(_)));
    }

    pub(crate) fn connected(&mut self, epoch: u64, position: Position) {
        self.connected = Some(epoch);
        self.note_server_position(position);
        self.last_error = None;
    }

    pub(crate) fn disconnected(&mut self, cause: Option<String>) {
        (self.connected, self.in_flight, self.last_error) = (None, 0, cause);
        self.calls.retain(|_, call| !matches!(call.request, Request::Release(_)));
        self.queue.retain(|(_, id)| self.calls.contains_key(id));
        for (&id, call) in self.calls.iter_mut().filter(|(_, call)| call.due.is_none()) {
            (call.due, call.in_doubt) = (Some(Time(0)), true);
            self.queue.insert((Time(0), id));
        }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connected.is_some()
    }

    pub(crate) fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    pub(crate) fn server_position(&self) -> Position {
        self.server_position
    }

    pub(crate) fn note_server_position(&mut self, position: Position) {
        self.server_position = self.server_position.max(position);
    }

    /// When the next request may be sent, given a connection.
    pub(crate) fn next_due(&self) -> Option<Time> {
        self.queue.first().filter(|_| self.in_flight < REQUESTS_IN_FLIGHT).map(|&(due, _)| due)
    }

    pub(crate) fn poll_request(
        &mut self,
        now: Time,
        clock: &ServerClock,
    ) -> Option<Tagged<Request>> {
        let epoch = self.connected?;
        self.next_due().filter(|&due| due <= now)?;
        let (_, id) = self.queue.pop_first()?;
        let number = self.number();
        let call = self.calls.get_mut(&id).expect("what is queued is a call");
        call.due = None;
        // Once the server may have a commit, it must be sent again under the same id.
        if let (Request::Commit(commit), false) = (&mut call.request, call.in_doubt) {
            self.commits.remove(&commit.id);
            commit.id = CommitId::derive(&self.secret, number);
            (commit.epoch, commit.sent_after) = (epoch, self.server_position);
            self.commits.insert(commit.id, id);
        }
        if let Request::Commit(commit) = &mut call.request {
            commit.expires_at = call.expiry.map(|expiry| clock.at_least(expiry));
        }
        self.in_flight += 1;
        let body = call.request.clone();
        if matches!(body, Request::Release(_)) {
            self.calls.remove(&id);
        }
        Some(Tagged { tag: id.0, body })
    }

    /// Sends a request whose answer nobody waits for, if the connection has room.
    pub(crate) fn send_untracked(&mut self, body: Request) -> Option<Tagged<Request>> {
        (self.is_connected() && self.in_flight < REQUESTS_IN_FLIGHT).then(|| {
            self.in_flight += 1;
            Tagged { tag: self.number(), body }
        })
    }

    /// Takes an answer, and returns the page if it is one.
    pub(crate) fn handle_reply(&mut self, now: Time, reply: Tagged<Reply>) -> Option<Pulled> {
        self.in_flight = self.in_flight.saturating_sub(1);
        let id = CallId(reply.tag);
        let call = self.calls.get_mut(&id).filter(|call| call.due.is_none())?;
        let in_doubt = call.in_doubt;
        let outcome = match reply.body {
            Reply::Accepted(point) | Reply::Synced(point) | Reply::Granted(point) => Ok(point),
            Reply::Page(page) => return Some(self.pulled(id, page, None)),
            Reply::PageWithDependencies(page, list) => {
                return Some(self.pulled(id, page, Some(list)));
            }
            Reply::Rejected(conflict) => Err(rejected(conflict)),
            Reply::Forgotten(_) if in_doubt => {
                Err(unknown(&"its answer was lost, too many commits ago"))
            }
            Reply::Forgotten(position) => {
                self.note_server_position(position);
                return self.send_again(id, now);
            }
            Reply::Uncertain(cause) => Err(Error::new(
                ErrorKind::Unknown,
                match call.request {
                    Request::Sync => format!("the outcome of the last commits is open: {cause}"),
                    _ => format!(
                        "the commit may or may not have been applied: {cause}; then read its keys to find out"
                    ),
                },
            )),
            Reply::Refused(refusal) if refusal.kind == RefusalKind::Busy => {
                call.met_lease = refusal.is_for_lease();
                let message = refusal.message;
                // An earlier sending could still be applied, so giving up now would not be final.
                let is_open = in_doubt && call.expiry.is_some_and(|expiry| now < expiry);
                if call.waits_for_leases || !call.met_lease || is_open {
                    self.last_error = Some(message);
                    return self.send_again(id, now + BUSY_PAUSE);
                }
                Err(if in_doubt { unknown(&message) } else { gave_up(&message) })
            }
            Reply::Expired(_) => {
                let cause = match &self.last_error {
                    Some(lease) if call.met_lease => lease,
                    _ => "the server had no room for it in time; its air or its disk is busy",
                };
                // With time left, the server's clock has been set forward, and the next sending allows for that.
                if in_doubt || call.expiry.is_some_and(|expiry| now + BUSY_PAUSE < expiry) {
                    return self.send_again(id, now + BUSY_PAUSE);
                }
                Err(gave_up(cause))
            }
            Reply::Refused(refusal) => Err(refused(refusal)),
            Reply::Done | Reply::Text(_) | Reply::Chunk(_) | Reply::Offline(_) => {
                Err(unknown(&"the server's answer makes no sense"))
            }
        };
        self.finish(id, outcome);
        None
    }

    fn pulled(&mut self, id: CallId, page: Page, list: Option<Dependencies>) -> Pulled {
        self.finish(id, Ok(Point { position: page.stamp.position, timestamp: Timestamp::ZERO }));
        (page, list)
    }

    fn send_again(&mut self, id: CallId, due: Time) -> Option<Pulled> {
        self.calls.get_mut(&id)?.due = Some(due);
        self.queue.insert((due, id));
        None
    }

    /// A report's Accepted set names this commit. Returns whether it is one of ours.
    pub(crate) fn handle_accepted(&mut self, commit: CommitId, point: Point) -> bool {
        let Some(&id) = self.commits.get(&commit) else { return false };
        self.finish(id, Ok(point));
        true
    }

    /// A report's Rejected set names this commit. That settles it only if it was sent once: a server may have
    /// rejected it for a commit that it then lost in a crash, and its successor accept it.
    pub(crate) fn handle_rejected(&mut self, commit: CommitId) {
        let Some(&id) = self.commits.get(&commit) else { return };
        // The report does not say why, and for a commit with marks that matters.
        if matches!(&self.calls[&id], Call { in_doubt: false, request: Request::Commit(c), .. } if c.unchanged.is_empty())
        {
            self.finish(id, Err(rejected(Conflict::Order)));
        }
    }
}

fn gave_up(cause: &str) -> Error {
    Error::new(ErrorKind::Timeout, format!("gave up with nothing committed: {cause}"))
}

fn rejected(conflict: Conflict) -> Error {
    let (kind, cause) = match conflict {
        Conflict::Order => {
            (ErrorKind::Conflict, "another commit changed what it read; run it again")
        }
        Conflict::TooOld => {
            (ErrorKind::Conflict, "what it read is too old to validate; run it again")
        }
        Conflict::Expired => (
            ErrorKind::Conflict,
            "its locks expired, or the server restarted; run it again, within the schedule's lock_timeout",
        ),
        Conflict::Changed => (ErrorKind::Changed, "a key that had to be unchanged was written"),
    };
    Error::new(kind, format!("the server rejected the transaction: {cause}"))
}

/// A refusal that trying again will not change.
pub fn refused(refusal: Refusal) -> Error {
    let kind = match refusal.kind {
        RefusalKind::Denied | RefusalKind::Failed => ErrorKind::Denied,
        RefusalKind::Invalid => ErrorKind::Invalid,
        RefusalKind::Busy => ErrorKind::Timeout,
    };
    Error::new(kind, refusal.message)
}

pub(crate) fn unknown(cause: &dyn std::fmt::Display) -> Error {
    let message =
        format!("the commit may or may not have been applied: {cause}; read its keys to find out");
    Error::new(ErrorKind::Unknown, message)
}
