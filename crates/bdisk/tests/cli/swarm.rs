//! `bdisk swarm`.

use serde_json::Value;

use crate::harness::{Cell, Process, bdisk};

/// A swarm that runs until it is stopped.
fn swarm(cell: &Cell, flags: &[&str]) -> Process {
    let always = ["swarm", "--json", "--agents", "6", "--duration", "2m", "--max-age", "2m"];
    cell.spawn(&[&always, flags].concat())
}

/// Waits until `counter` is above `floor`, and returns it.
fn passes(swarm: &mut Process, counter: &str, floor: u64) -> u64 {
    let mut counts = std::iter::repeat_with(|| swarm.row()[counter].as_u64().unwrap());
    counts.find(|&count| count > floor).unwrap()
}

/// The last row of a swarm that found nothing wrong.
fn finish(swarm: Process) -> Value {
    let last = swarm.stop("INT").rows().pop().unwrap();
    assert_eq!((&last["agents"], &last["violations"]), (&6.into(), &0.into()));
    last
}

#[test]
fn swarms_share_the_bank_with_each_other_and_with_listeners() {
    let cell = Cell::start();
    let mut listeners = swarm(&cell, &["--listen-only"]);
    passes(&mut listeners, "committed_locally", 0);

    for mut writers in [swarm(&cell, &[]), swarm(&cell, &["--loss", "10%"])] {
        passes(&mut writers, "committed", 10);
        finish(writers);
    }
    let last = finish(listeners);
    assert_eq!((&last["committed"], &last["uplink_bytes"]), (&0.into(), &0.into()));
}

#[test]
fn money_from_nowhere_is_a_violation() {
    let cell = Cell::start();
    cell.put(&["swarm/bank/00", "5"]);
    let run = cell.read(&["swarm", "--agents", "2", "--duration", "100ms"]);
    run.failed(&["violations found"]);
    assert!(run.stderr.contains("saw 5 in 1 accounts"), "{}", run.stderr);
}

#[test]
fn histories_pass_through_loss_a_crash_and_earlier_runs() {
    let mut cell = Cell::start();
    let flags = ["--workload", "append", "--loss", "0.1", "--history", "history"];
    for crashes in [false, true] {
        let mut swarm = swarm(&cell, &flags);
        let committed = passes(&mut swarm, "committed", 10);
        if crashes {
            cell.stop("KILL");
            cell.serve(&[]);
            passes(&mut swarm, "committed", committed + 100);
        }
        let last = finish(swarm);
        let verdict = cell.run(&["check", "history", "--json"]).rows().pop().unwrap();
        assert!(verdict["committed"].as_u64() > last["committed"].as_u64());
    }
}

#[test]
fn a_list_that_is_emptied_is_a_violation() {
    let cell = Cell::start();
    let mut swarm = swarm(&cell, &["--workload", "append"]);
    passes(&mut swarm, "committed", 0);
    let lists = cell.read(&["scan", "swarm/append/", "--json"]).rows();
    cell.put(&[lists[0]["key"].as_str().unwrap(), ""]);
    swarm.stop("INT").failed(&["violations found"]);
}

#[test]
fn no_server_is_a_failure() {
    let mut cell = Cell::start();
    cell.stop("TERM");
    cell.run(&["swarm", "--agents", "2", "--max-age", "100ms"]).failed(&["stale"]);
}

#[test]
fn bad_flags_are_refused() {
    for loss in ["1", "nan", "150%", "much"] {
        bdisk(&[], &["swarm", "--agents", "2", "--loss", loss]).refused(&["--loss", "0.1"]);
    }
    let cell = Cell::start();
    let run = |flags: &[&str]| cell.run(&[&["swarm", "--agents", "2"], flags].concat());
    run(&["--workload", "bank", "--history", "history"]).refused(&["--workload append"]);
    assert!(!cell.path("history").exists());
    run(&["--history", "nowhere/history"]).refused(&["nowhere/history"]);
}
