//! Recording a real server, and getting its database back from the trace.

use std::fs;

use bdisk_agent::Agent;
use bdisk_net::{Group, Interface, Sender, Ticket};
use serde_json::{Value, json};

use crate::harness::{Cell, PATIENCE, Process, bdisk, until};

const TRACE: &str = "air.pcapng";

fn record(cell: &Cell) -> Process {
    let mut recorder = cell.spawn(&["trace", "record", TRACE, "--json"]);
    recorder.logs("recording");
    recorder
}

/// Commits before any trace starts. Without the restart, older pages could still be on their way.
fn prepare(cell: &mut Cell, flags: &[&str], words: &[&str]) {
    cell.serve(flags);
    cell.put(words);
    cell.stop("TERM").text();
    cell.serve(flags);
}

/// Records a cycle and some writes, and stops the server and then the recorder. Returns the last export.
fn record_a_run(cell: &mut Cell, flags: &[&str]) -> String {
    prepare(cell, flags, &["before", "the trace", "lot/7", "100"]);
    let recorder = record(cell);
    until(|| cell.run(&["trace", "state", TRACE]).status == Some(0));
    cell.put(&["lot/7", "110", "large", &"x".repeat(20_000)]);
    cell.put(&["lot/7", "120"]);
    let export = cell.read(&["export"]).text().to_owned();
    cell.stop("TERM").text();
    assert_eq!(recorder.stop("INT").rows()[0]["kernel_drops"], 0);
    export
}

fn inspect(cell: &Cell, flags: &[&str]) -> Vec<Value> {
    cell.run(&[&["trace", "inspect", TRACE, "--json"], flags].concat()).rows()
}

#[test]
fn the_state_at_the_end_is_the_export_with_or_without_the_ticket() {
    let mut cell = Cell::new();
    let export = record_a_run(&mut cell, &[]);
    let verified = cell.run(&["trace", "state", TRACE]);
    assert_eq!(verified.text(), export);
    assert!(!verified.stderr.contains("WARN"), "{}", verified.stderr);

    let stranger = Cell::start();
    let ticket = stranger.path("bdisk-data/listen.ticket");
    let state = ["trace", "state", TRACE, "--ticket", ticket.to_str().unwrap()];
    cell.run(&state).refused(&[TRACE, "nothing in it is signed", "--unverified"]);
    assert_eq!(cell.run(&[&state[..], &["--unverified"]].concat()).text(), export);

    fs::remove_dir_all(cell.path("bdisk-data")).unwrap();
    let unverified = cell.run(&["trace", "state", TRACE]);
    assert_eq!(unverified.text(), export);
    assert!(unverified.stderr.contains("not verified"));
}

#[test]
fn inspection_finds_the_moment_of_a_write_and_state_goes_back_to_it() {
    let mut cell = Cell::new();
    record_a_run(&mut cell, &[]);
    let summary = &inspect(&cell, &[])[0];
    assert_eq!((&summary["accepted"], &summary["verified"]), (&json!(2), &json!(true)));
    assert_eq!(summary["gaps"]["missing"], 0);
    assert!(cell.run(&["trace", "inspect", TRACE]).text().contains("2 accepted, 0 rejected"));
    assert_eq!(inspect(&cell, &["--verdicts"])[1]["report"], 3);
    let airings = inspect(&cell, &["--airings"]);
    assert!(airings[0]["key"] == "before" && airings[0]["airings"].as_u64() > Some(0));

    let history = inspect(&cell, &["--key", "lot/7"]);
    assert_eq!(history.iter().map(|row| &row["value"]).collect::<Vec<_>>(), ["100", "110", "120"]);
    let at = format!("{}ms", history[1]["at_ms"].as_u64().unwrap() - 1);
    let before = cell.run(&["trace", "state", TRACE, "--at", &at]).rows();
    assert_eq!(before[1..], [json!({"key": "lot/7", "value": "100"})]);
}

/// A listen-only agent that is in both groups, and has heard nothing of its server.
async fn fresh_agent(ticket: &Ticket) -> Agent {
    let builder = Agent::builder(ticket.to_toml().parse().unwrap());
    let agent = builder.mirror("").max_age(None).timeout(PATIENCE).connect().await.unwrap();
    let mut sender = Sender::open(&Interface::loopback().unwrap(), ticket.groups, 0, 5).unwrap();
    until(|| {
        sender.send(Group::Pages, b"probe", 5).unwrap();
        agent.stats().dropped_foreign > 0
    });
    agent
}

#[test]
fn a_fresh_agent_that_hears_only_a_replay_reaches_the_export() {
    let mut cell = Cell::new();
    let export = record_a_run(&mut cell, &[]);
    let export: Vec<Value> = export.lines().map(|row| row.parse().unwrap()).collect();
    let recorded = Ticket::load(&cell.path("bdisk-data/listen.ticket")).unwrap();
    let group = format!("239.255.201.1:{}", recorded.groups.reports().port());
    let moved = Ticket { groups: group.parse().unwrap(), ..recorded.clone() };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for (ticket, flags) in
        [(recorded, &["--speed", "max"][..]), (moved, &["--speed", "2x", "--group", &group])]
    {
        let agent = runtime.block_on(fresh_agent(&ticket));
        cell.run(&[&["trace", "replay", TRACE], flags].concat()).text();
        until(|| {
            let entries = runtime.block_on(agent.read(async |txn| txn.scan("").await)).unwrap();
            let rows = entries.iter().map(
                |entry| json!({"key": str::from_utf8(entry.key()).unwrap(), "value": entry.text()}),
            );
            rows.eq(export.iter().cloned())
        });
    }
    let lossy = cell.run(&["trace", "replay", TRACE, "--speed", "max", "--loss", "50%", "--json"]);
    let row = &lossy.rows()[0];
    assert!(row["left_out"].as_u64() > Some(0) && row["datagrams"].as_u64() > Some(0), "{row}");
}

#[test]
fn an_encrypted_trace_shows_nothing_but_headers_without_the_ticket() {
    let mut cell = Cell::new();
    let export = record_a_run(&mut cell, &["--encrypt"]);
    let trace = fs::read(cell.path(TRACE)).unwrap();
    for secret in ["lot/7", "the trace", "xxxxxxxx"] {
        assert!(!trace.windows(secret.len()).any(|bytes| bytes == secret.as_bytes()));
    }
    let state = ["trace", "state", TRACE, "--ticket", "bdisk-data/listen.ticket"];
    assert_eq!(cell.run(&state).text(), export);

    bdisk(&[(TRACE, &trace)], &["trace", "state", TRACE]).refused(&["encrypted", "--ticket"]);
    let summary = &bdisk(&[(TRACE, &trace)], &["trace", "inspect", TRACE, "--json"]).rows()[0];
    assert!(summary["encrypted"] == true && summary["datagrams"] == summary["unread"]["no_key"]);
}

#[test]
fn a_trace_shorter_than_a_cycle_says_which_keys_it_lacks() {
    let mut cell = Cell::new();
    let value = "v".repeat(1000);
    let keys: Vec<_> = (0..100).map(|n| format!("key/{n:02}")).collect();
    prepare(
        &mut cell,
        &[],
        &keys.iter().flat_map(|key| [key.as_str(), &value]).collect::<Vec<_>>(),
    );
    let recorder = record(&cell);
    until(|| cell.run(&["trace", "state", TRACE]).status == Some(0));
    recorder.stop("TERM").text();

    // Less than the database cannot hold it, whichever part of a cycle it is.
    let start = &fs::read(cell.path(TRACE)).unwrap()[..90_001];
    let cut = bdisk(&[(TRACE, start)], &["trace", "state", TRACE]);
    cut.failed(&[TRACE, "no whole database", "a cycle"]);
    assert!(cut.stdout.is_empty() && cut.stderr.contains("cut short"), "{}", cut.stderr);
}

#[test]
fn recording_replaces_only_a_recording_and_fails_on_silence() {
    let mut cell = Cell::start();
    cell.stop("TERM");
    fs::write(cell.path("notes"), "mine").unwrap();
    cell.run(&["trace", "record", "notes"]).refused(&["notes", "not a trace"]);
    assert_eq!(fs::read(cell.path("notes")).unwrap(), b"mine");
    for limit in ["--duration", "--timeout"] {
        cell.run(&["trace", "record", TRACE, limit, "10ms"]).failed(&["heard nothing"]);
    }
    cell.run(&["trace", "inspect", TRACE]).refused(&[TRACE, "no datagram"]);
}

#[test]
fn bad_files_and_flags_are_refused() {
    for command in ["inspect", "state", "replay"] {
        bdisk(&[("a.csv", b"key,value\n")], &["trace", command, "a.csv"])
            .refused(&["a.csv", "pcap"]);
        bdisk(&[], &["trace", command, "gone"]).refused(&["gone", "cannot read"]);
    }
    for (flag, value) in
        [("--speed", "0"), ("--speed", "nan"), ("--loss", "5"), ("--group", "127.0.0.1:1")]
    {
        bdisk(&[], &["trace", "replay", TRACE, flag, value]).refused(&[flag]);
    }
}
