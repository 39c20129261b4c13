//! `bdisk import` against a server.

use std::fs;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::{Cell, until};

#[test]
fn an_export_imports_as_the_same_data() {
    let [source, target] = [(); 2].map(|()| Cell::start_with(&["--rate", "20mbit"]));
    let odd = [
        json!({"key_base64": "/wA=", "value_base64": "gA=="}),
        json!({"key": "", "value": ""}),
        json!({"key": " a,\n", "value": "{\"007\": 1.50}\r\n"}),
        json!({"key": "large", "value": "x".repeat(100_000)}),
    ];
    let plain = (0..9000).map(|n| json!({"key": format!("n/{n}"), "value": n.to_string()}));
    let rows: String = odd.into_iter().chain(plain).map(|row| format!("{row}\n")).collect();
    let summary = source.feed(&["import", "-", "--json"], rows).rows();
    assert_eq!(summary, [json!({"keys": 9004, "transactions": 10})]);

    let export = source.read(&["export"]);
    assert_eq!(export.text().lines().count(), 9004);
    target.feed(&["import", "-"], export.text()).text();
    assert_eq!(target.read(&["export"]).text(), export.text());
}

#[test]
fn a_bad_last_row_commits_nothing() {
    let cell = Cell::start();
    let rows: String = (0..3000).map(|n| format!("{n},x\n")).collect();
    cell.feed(&["import", "-"], format!("key,value\n{rows}a,b,c\n")).refused(&["line 3002"]);
    cell.feed(&["import", "-", "--every", "1s"], "key,value\na,b").refused(&["--batch-by"]);
    assert_eq!(cell.status()["accepted"], 0);
}

#[test]
fn batches_wait_their_turn_and_an_interruption_says_how_far_it_got() {
    let cell = Cell::start();
    fs::write(cell.path("in.csv"), "key,at\na,2\na,1\na,3\n").unwrap();
    let args = |every| ["import", "in.csv", "--value", "at", "--batch-by", "at", "--every", every];
    let import = cell.spawn(&args("1h"));
    until(|| cell.status()["accepted"] == 1);
    import.stop("INT").failed(&["of 3 transactions", "interrupted"]);
    assert_eq!(cell.read(&["get", "a"]).text(), "1\n");

    let start = Instant::now();
    assert_eq!(cell.run(&args("200ms")).text(), "imported 3 keys in 3 transactions\n");
    assert!(start.elapsed() >= Duration::from_millis(400));
    assert_eq!(cell.read(&["get", "a"]).text(), "3\n");
}

#[test]
fn a_refusal_midway_says_what_was_committed() {
    let cell = Cell::start();
    let ticket = cell.run(&["ticket", "issue", "clerk", "--write", "a"]);
    fs::write(cell.path("clerk.ticket"), ticket.text()).unwrap();
    let args = ["import", "-", "--value", "at", "--batch-by", "at", "--ticket", "clerk.ticket"];
    let run = cell.feed(&args, "key,at\na1,1\na2,1\nb,2\na3,3\n");
    run.failed(&["1 of 3 transactions (2 of 4 keys) committed"]);
    assert_eq!(cell.read(&["scan"]).text(), "a1\t1\na2\t1\n");
}
