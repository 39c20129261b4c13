//! `bdisk demo`.

use std::path::Path;

use serde_json::Value;

use crate::harness::{Process, bdisk, command};

/// Everything that the demo makes goes into `dir`.
fn demo(dir: &Path, flags: &[&str]) -> Process {
    Process::spawn(command(dir, &[&["demo"], flags].concat()).env("TMPDIR", dir))
}

fn is_empty(dir: &Path) -> bool {
    dir.read_dir().unwrap().next().is_none()
}

#[test]
fn it_shows_every_outcome_and_cleans_up_when_interrupted() {
    let dir = tempfile::tempdir().unwrap();
    let mut demo = demo(dir.path(), &["--json", "--agents", "12", "--duration", "2m"]);
    let counters = ["committed", "committed_locally", "aborted_early", "rejected", "dated_back"];
    let has_shown_all = |row: Value| counters.iter().all(|name| row[name].as_u64() > Some(0));
    while !has_shown_all(demo.row()) {}
    assert!(!is_empty(dir.path()));

    let last = demo.stop("INT").rows().pop().unwrap();
    assert_eq!((&last["agents"], &last["violations"]), (&12.into(), &0.into()));
    assert!(last["broadcast_bytes"].as_u64() > last["uplink_bytes"].as_u64());
    assert!(is_empty(dir.path()));
}

#[test]
fn it_ends_by_counting_the_money() {
    let dir = tempfile::tempdir().unwrap();
    let run = demo(dir.path(), &["--agents", "1", "--duration", "300ms"]).wait();
    assert!(run.text().lines().last().unwrap().starts_with("The money adds up: $50,000 in"));
    assert!(!run.text().contains('\x1b'));
    assert!(is_empty(dir.path()));
}

#[test]
fn it_needs_an_agent() {
    bdisk(&[], &["demo", "--agents", "0"]).refused(&["--agents", "1..=2000"]);
}
