//! The offline coordinator by itself, in a time of the test's choosing.

use bdisk_steps::Rows;
use bdisk_wire::Position;
use bdisk_wire::offline::{
    Answer, Cause, Failure, Intent, Lease, Mark, Mode, Ran, Step, Submission,
};
use bdisk_wire::uplink::{Point, Write};

use super::work::Phase;
use super::*;

const SECOND: Duration = Duration::from_secs(1);
const START: Time = Time(1 << 50);

struct Nothing;

impl JobHost for Nothing {
    fn read(&self, _: &Span) -> Option<(Position, Rows)> {
        None
    }

    fn interruption(&self) -> Option<String> {
        None
    }
}

/// An offline coordinator on an empty database, which accepts every commit.
struct Bench {
    offline: OfflineCoordinator<u8>,
    now: Time,
    store: BTreeMap<Blob, Blob>,
}

impl Bench {
    fn on(store: BTreeMap<Blob, Blob>, now: Time) -> Self {
        Self {
            offline: OfflineCoordinator::new(now, 1, [0; 32], store.clone().into_iter().collect()),
            now,
            store,
        }
    }

    fn new() -> Self {
        Self::on(BTreeMap::new(), START)
    }

    /// Works until nothing is left to do, and returns the answers, each with the number of its transaction.
    fn work(&mut self) -> Vec<(u8, Reply)> {
        loop {
            self.offline
                .poll_commits(self.now)
                .iter()
                .for_each(|commit| self.offline.accepted(commit.id));
            self.offline.start_jobs(Point::default(), |_| Rows::new());
            let records = self.offline.take_records();
            let is_idle = records.is_empty();
            for Record { name, value } in records {
                self.store.remove(&name);
                self.store.extend(value.map(|value| (name, value)));
            }
            self.offline.stored();
            match self.offline.poll_job() {
                Some(job) => self.offline.handle_job_result(job.run(Nothing)),
                None if is_idle => break,
                None => {}
            }
        }
        std::iter::from_fn(|| self.offline.poll_reply()).collect()
    }

    fn pass(&mut self, time: Duration) -> Vec<(u8, Reply)> {
        let (end, mut replies) = (self.now + time, Vec::new());
        while self.now < end {
            self.now = self.offline.next_deadline().map_or(end, |next| next.min(end));
            replies.extend(self.work());
        }
        replies
    }

    fn ask(&mut self, name: &str, mut submission: Submission) {
        submission.mark.ticket = Some(name.into());
        let number = submission.id.0[0];
        self.offline.handle_request(
            number,
            ticket(name),
            OfflineRequest::Submit { submission, patience_us: u64::MAX },
        );
    }

    fn submit(&mut self, name: &str, submission: Submission) -> Vec<(u8, Reply)> {
        self.ask(name, submission);
        self.work()
    }

    /// Takes one turn, and keeps the jobs that it starts from running.
    fn start(&mut self) -> Vec<Job> {
        self.offline
            .poll_commits(self.now)
            .iter()
            .for_each(|commit| self.offline.accepted(commit.id));
        self.offline.start_jobs(Point::default(), |_| Rows::new());
        std::iter::from_fn(|| self.offline.poll_job()).collect()
    }

    /// Has two tickets take every slot, with more of their work behind.
    fn crowd(&mut self) -> Vec<Job> {
        (10..20).for_each(|n| self.ask(["ann", "bob"][usize::from(n % 2)], writing(n, "x")));
        self.start()
    }

    fn leases(&self) -> Vec<Option<u64>> {
        let mut status = Status::default();
        self.offline.describe(&mut status);
        status.leases.iter().map(|lease| lease.left_ms).collect()
    }
}

fn ticket(name: &str) -> TicketInfo {
    TicketInfo { name: name.into(), admin: false, write: vec![String::new()], lease: true }
}

fn leasing(number: u8, keys: impl IntoIterator<Item: ToString>, seconds: u64) -> Submission {
    let lease = |key: String| Lease {
        span: Span::Key(key.as_str().into()),
        mode: Mode::Write,
        length_us: seconds * 1_000_000,
    };
    Submission {
        id: CommitId([number; 12]),
        mark: Mark { epoch: 1, ..Mark::default() },
        stage: 0,
        intent: Intent::Validate,
        steps: Vec::new(),
        leases: keys.into_iter().map(|key| lease(key.to_string())).collect(),
    }
}

fn writing(number: u8, key: &str) -> Submission {
    let step = Step { name: "s".into(), ..Step::default() };
    let writes = vec![Write { key: key.into(), value: None }];
    let ran = Ran { step, tentative: "1".into(), result: "1".into(), reads: Vec::new(), writes };
    Submission { intent: Intent::Commit, steps: vec![ran], ..leasing(number, [0; 0], 0) }
}

/// `1 committed` or `2 busy` for each answer.
fn gist(replies: Vec<(u8, Reply)>) -> Vec<String> {
    let word = |reply| match reply {
        Reply::Offline(Answer::Committed { .. }) => "committed",
        Reply::Offline(Answer::Validated { .. }) => "validated",
        Reply::Offline(Answer::Forgotten) => "forgotten",
        Reply::Refused(Refusal { kind: RefusalKind::Busy, .. }) => "busy",
        Reply::Refused(Refusal { kind: RefusalKind::Denied, .. }) => "denied",
        other => panic!("{other:?}"),
    };
    replies.into_iter().map(|(number, reply)| format!("{number} {}", word(reply))).collect()
}

#[test]
fn a_commit_waits_until_the_lease_expires_or_its_holder_commits() {
    let mut bench = Bench::new();
    bench.submit("ann", leasing(1, ["a"], 3));
    bench.submit("ann", leasing(2, ["b"], 3600));
    assert_eq!(
        (bench.submit("bob", writing(3, "a")), bench.submit("bob", writing(4, "b"))),
        (vec![], vec![])
    );
    assert_eq!(bench.pass(3 * SECOND - Duration::from_micros(1)), []);
    assert_eq!(gist(bench.pass(Duration::from_micros(1))), ["3 committed"]);
    assert_eq!(gist(bench.submit("ann", writing(2, "b"))), ["2 committed", "4 committed"]);
}

#[test]
fn a_deadlock_of_long_leases_ends_when_the_first_wait_times_out() {
    let mut bench = Bench::new();
    bench.submit("ann", leasing(1, ["a"], 3600));
    bench.submit("bob", leasing(2, ["b"], 3600));
    bench.submit("ann", writing(1, "b"));
    bench.pass(SECOND);
    bench.submit("bob", writing(2, "a"));
    assert_eq!(bench.pass(8 * SECOND), []);
    assert_eq!(gist(bench.pass(SECOND)), ["1 busy", "2 committed"]);
    assert_eq!(gist(bench.submit("ann", writing(1, "b"))), ["1 committed"]);
}

#[test]
fn a_transaction_keeps_its_leases_while_it_waits() {
    let mut bench = Bench::new();
    bench.submit("ann", leasing(1, ["a"], 1));
    bench.submit("bob", leasing(2, ["b"], 5));
    bench.submit("ann", writing(1, "b"));
    bench.submit("cat", writing(3, "a"));
    assert_eq!(gist(bench.pass(5 * SECOND)), ["1 committed", "3 committed"]);
}

#[test]
fn waits_are_bounded_for_a_ticket_and_end_with_it() {
    let mut bench = Bench::new();
    bench.submit("ann", leasing(0, ["a"], 60));
    let replies = (1..=17).flat_map(|number| bench.submit("bob", writing(number, "a")));
    assert_eq!(gist(replies.collect()), ["17 busy"]);
    bench.offline.revoke_ticket("bob".into());
    assert_eq!(gist(bench.work()).iter().filter(|gist| gist.ends_with("denied")).count(), 16);
}

#[test]
fn a_lease_has_the_same_time_left_whatever_the_next_clock_says() {
    let mut first = Bench::new();
    first.submit("ann", leasing(1, ["a"], 60));
    first.submit("bob", leasing(2, ["a"], 60));
    first.pass(20 * SECOND);
    for now in [START - 3600 * SECOND, first.now, START + 3600 * SECOND] {
        let mut next = Bench::on(first.store.clone(), now);
        assert_eq!(next.leases(), [Some(40_000), None]);
        next.pass(40 * SECOND);
        assert_eq!(next.leases(), [Some(60_000)]);
    }
    first.now = first.now + 3600 * SECOND;
    first.work();
    assert_eq!(first.leases(), [Some(38_000), None]);
}

#[test]
fn one_ticket_cannot_fill_the_queue_of_leases() {
    let mut bench = Bench::new();
    let replies: Vec<_> =
        (1..=5).flat_map(|n| bench.submit("ann", leasing(n, 0..64, 60))).collect();
    assert_eq!(gist(replies)[3..], ["4 validated", "5 busy"]);
    assert_eq!(gist(bench.submit("bob", leasing(6, 0..64, 60))), ["6 validated"]);
}

#[test]
fn a_ticket_crowds_out_only_its_own_answers_and_open_work() {
    let mut bench = Bench::new();
    bench.submit("ann", writing(100, "a"));
    bench.submit("ann", Submission { intent: Intent::Validate, ..writing(101, "a") });
    let (bob, large) = (ticket("bob"), "x".repeat(1 << 20));
    for number in 0..40 {
        let answer = Answer::Refused(Failure::new(Cause::Invalid, &large));
        bench.offline.ledger.settle(CommitId([number; 12]), &bob, answer);
        let mut open = writing(50 + number, "b");
        open.steps[0].result.clone_from(&large);
        bench.offline.ledger.keep(&bob, open);
    }
    bench.work();

    let restarted = Bench::on(bench.store.clone(), START);
    for mut bench in [bench, restarted] {
        let is_open = |number| bench.offline.ledger.open(CommitId([number; 12])).is_some();
        assert_eq!([101, 50, 89].map(is_open), [true, false, true]);
        assert!(bench.offline.ledger.settled(CommitId([100; 12])).is_some());
        assert_eq!(gist(bench.submit("bob", writing(0, "b"))), ["0 forgotten"]);
        assert_eq!(gist(bench.submit("ann", writing(102, "a"))), ["102 committed"]);
        // What bob sent first must not be applied again for another ticket.
        let resent = OfflineRequest::Submit { submission: writing(0, "b"), patience_us: 0 };
        bench.offline.handle_request(0, ticket("ann"), resent);
        assert_eq!(gist(bench.work()), ["0 forgotten"]);
    }
}

#[test]
fn a_free_slot_goes_to_a_holder_and_then_to_the_ticket_served_least_recently() {
    let mut bench = Bench::new();
    bench.submit("dan", leasing(1, ["a"], 60));
    let mut running = bench.crowd();
    bench.ask("cat", writing(2, "b"));
    bench.ask("dan", writing(1, "a"));
    let mut order = Vec::new();
    while let Some(job) = running.pop() {
        bench.offline.handle_job_result(job.run(Nothing));
        order.extend(bench.start().iter().map(|job| job.id.0[0]));
    }
    assert_eq!(order, [1, 2, 14, 15]);
}

#[test]
fn a_commit_keeps_its_leases_while_it_waits_for_a_slot() {
    let mut bench = Bench::new();
    bench.submit("dan", leasing(1, ["a"], 1));
    let running = bench.crowd();
    bench.ask("dan", writing(1, "a"));
    for _ in 0..60 {
        assert!(bench.start().is_empty());
        bench.now = bench.now + SECOND;
    }
    assert!(bench.offline.bars_write(b"a"));
    running.into_iter().for_each(|job| bench.offline.handle_job_result(job.run(Nothing)));
    assert!(gist(bench.work()).contains(&"1 committed".into()));
    assert_eq!(bench.leases(), []);
}

#[test]
fn a_blocked_commit_keeps_no_values() {
    let mut bench = Bench::new();
    bench.submit("ann", leasing(1, ["a"], 3));
    let mut blocked = writing(2, "a");
    blocked.steps[0].writes[0].value = Some("large".into());
    bench.submit("bob", blocked);
    let Phase::Blocked(commit) = &bench.offline.work[0].phase else { panic!() };
    assert_eq!(commit.writes, [Write { key: "a".into(), value: None }]);

    bench.offline.ledger.release(CommitId([1; 12]));
    let job = bench.start().remove(0);
    bench.offline.handle_job_result(job.run(Nothing));
    assert_eq!(bench.offline.poll_commits(bench.now)[0].writes[0].value, Some("large".into()));
}

#[test]
fn work_that_is_under_way_ends_with_its_ticket() {
    let mut bench = Bench::new();
    bench.ask("bob", writing(1, "a"));
    bench.ask("bob", writing(2, "b"));
    let mut jobs = bench.start();
    bench.offline.handle_job_result(jobs.remove(0).run(Nothing));
    let committing = bench.offline.poll_commits(bench.now)[0].id;

    bench.offline.revoke_ticket("bob".into());
    bench.offline.handle_job_result(jobs.remove(0).run(Nothing));
    assert_eq!(gist(bench.work()), ["2 denied"]);
    bench.offline.answered(committing, Reply::Rejected(bdisk_wire::uplink::Conflict::Order));
    assert_eq!(gist(bench.work()), ["1 denied"]);
}

#[test]
fn open_work_is_budgeted_by_what_it_takes_in_memory() {
    let mut bench = Bench::new();
    // As records these are about 1 MiB in all.
    for number in 0..100 {
        let mut open = writing(number, "a");
        open.steps[0].step.after = vec![String::new(); 100];
        open.steps = vec![open.steps[0].clone(); 100];
        bench.offline.ledger.keep(&ticket("bob"), open);
    }
    assert!((50..70).contains(&bench.offline.ledger.all_open().len()));
}
