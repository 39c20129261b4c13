//! Whom one client's trouble holds up, and whom it does not.

use std::time::{Duration, Instant};

use bdisk_agent::ErrorKind::{self, Conflict, Denied, Timeout, Unknown};
use tokio::sync::oneshot;

use super::Receipt;
use super::queue::{Batch, LONGEST_HOLD, Outcome, Queue, Queued};
use crate::command::{Action, Command};
use crate::data::job::Job;
use crate::resp::{Parser, Protocol};

const TIMEOUT: Duration = Duration::from_secs(30);

struct Bench {
    queue: Queue,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        Self { queue: Queue::default(), now: Instant::now() }
    }

    fn send(&mut self, client: u64, command: &str) -> Receipt {
        let (mut parser, line) = (Parser::default(), format!("{command}\r\n"));
        let request = parser.next(&mut line.as_bytes(), false).ok().flatten().unwrap();
        let Action::Write(op) = Command::of(request).unwrap().action else { panic!("{command}") };
        let (job, (reply, receipt)) =
            (Job::single(op, request, Protocol::Resp2), oneshot::channel());
        self.queue.push(client, Queued { job, deadline: self.now + TIMEOUT, reply });
        receipt
    }

    /// Starts what can start, which must be batches with these first keys.
    #[track_caller]
    fn start<const N: usize>(&mut self, expected: [&str; N]) -> [Batch; N] {
        let keys = |batch: &Batch| {
            let keys = batch.jobs().map(|job| job.calls[0].request[1].escape_ascii().to_string());
            keys.collect::<Vec<_>>().join(" ")
        };
        let mut batches = self.queue.start(self.now);
        batches.sort_by_key(keys);
        assert_eq!(batches.iter().map(keys).collect::<Vec<_>>(), expected);
        batches.try_into().ok().unwrap()
    }

    fn commit(&mut self, batch: Batch) {
        let replies = batch.jobs().map(|_| b"done".to_vec()).collect();
        self.queue.finish(batch, Outcome::Committed(replies));
    }

    fn fail(&mut self, batch: Batch, kind: ErrorKind) {
        self.queue.finish(batch, Outcome::Failed(bdisk_agent::Error::new(kind, "cause")));
    }
}

fn reply(mut receipt: Receipt) -> String {
    String::from_utf8(receipt.try_recv().unwrap()).unwrap()
}

#[test]
fn writes_that_arrive_during_a_commit_share_the_next() {
    let mut bench = Bench::new();
    bench.send(1, "INCR n");
    let [first] = bench.start(["n"]);
    for (client, command) in [(2, "INCR n"), (1, "SET a 1"), (3, "SET b 1"), (1, "SET c 1")] {
        bench.send(client, command);
    }
    bench.start([]);
    bench.commit(first);
    bench.start(["n b a c"]);
}

#[test]
fn after_a_conflict_only_those_who_read_the_same_keys_stay_together() {
    let mut bench = Bench::new();
    let hot = bench.send(1, "INCR hot");
    for (client, command) in [(2, "INCR hot"), (3, "INCR calm"), (4, "SET a 1"), (5, "SET b 1")] {
        bench.send(client, command);
    }
    let [all] = bench.start(["hot hot calm a b"]);
    bench.fail(all, Conflict);
    let [blind, _, contended] = bench.start(["a b", "calm", "hot hot"]);
    bench.commit(blind);
    bench.send(4, "SET a 2");
    bench.start(["a"]);

    bench.fail(contended, Conflict);
    bench.now += TIMEOUT;
    bench.start([]);
    assert!(reply(hot).starts_with("-CONFLICT"));
}

#[test]
fn a_large_write_goes_alone_and_holds_up_only_its_own_connection() {
    let mut bench = Bench::new();
    bench.send(1, &format!("MSET large 1{}", " k 1".repeat(1000)));
    bench.send(1, "SET after 1");
    bench.send(2, "SET other 1");
    let [large, other] = bench.start(["large", "other"]);
    bench.commit(other);
    bench.now += LONGEST_HOLD;
    bench.start([]);
    bench.commit(large);
    bench.start(["after"]);
}

#[test]
fn a_loser_and_the_writers_of_its_keys_take_turns() {
    let mut bench = Bench::new();
    bench.send(1, "DEL many hot");
    let [first] = bench.start(["many"]);
    bench.send(2, "SET hot 1");
    bench.fail(first, Conflict);
    let [writer] = bench.start(["hot"]);
    bench.send(2, "SET hot 2");
    bench.commit(writer);
    let [second] = bench.start(["many"]);
    bench.fail(second, Conflict);
    bench.start(["hot"]);
}

#[test]
fn a_commit_that_takes_long_stops_holding_up_others() {
    let mut bench = Bench::new();
    bench.send(1, "INCR a");
    let [_slow] = bench.start(["a"]);
    bench.send(2, "SET a 1");
    bench.start([]);
    bench.now = bench.queue.deadline().unwrap();
    bench.start(["a"]);
}

#[test]
fn a_refused_write_is_found_beside_the_other_clients_and_in_the_order_of_its_own() {
    for kind in [Denied, Timeout] {
        let mut bench = Bench::new();
        let receipts = ["SET a 1", "SET refused 1", "SET b 1"].map(|write| bench.send(1, write));
        bench.send(2, "SET other 1");
        let [all] = bench.start(["a refused b other"]);
        bench.fail(all, kind);
        let [own, _other] = bench.start(["a refused b", "other"]);
        bench.fail(own, kind);
        for keys in ["a refused", "a", "refused b", "refused", "b"] {
            let [batch] = bench.start([keys]);
            if keys.contains("refused") { bench.fail(batch, kind) } else { bench.commit(batch) }
        }
        assert_eq!(receipts.map(|receipt| reply(receipt) == "done"), [true, false, true]);
    }
}

#[test]
fn a_write_under_way_gets_no_answer_but_the_agents_and_an_unknown_one_never_runs_again() {
    let mut bench = Bench::new();
    let (mut sent, behind) = (bench.send(1, "INCR a"), bench.send(2, "INCR a"));
    let [batch] = bench.start(["a a"]);
    bench.now += 2 * TIMEOUT;
    bench.start([]);
    assert!(sent.try_recv().is_err());
    bench.fail(batch, Unknown);
    bench.start([]);
    assert!(reply(sent).starts_with("-UNKNOWN") && reply(behind).starts_with("-UNKNOWN"));
}
