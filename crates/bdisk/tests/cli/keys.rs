//! `put`, `del`, `get`, `scan` and `export`, and what all commands have in common.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::harness::{Cell, Process, bdisk, until};

#[test]
fn what_is_put_is_read_until_it_is_deleted() {
    let cell = Cell::start();
    cell.put(&["b/2", "two", "a", "", "b/1", "one\tand\nmore"]);
    assert_eq!(cell.read(&["get", "b/2"]).text(), "two\n");
    assert_eq!(cell.read(&["get", "b/2", "a"]).text(), "b/2\ttwo\na\t\n");
    assert_eq!(cell.read(&["scan", "b/"]).text(), "b/1\tone\tand\nmore\nb/2\ttwo\n");
    assert_eq!(cell.run(&["del", "b/1", "a", "never"]).text(), "");
    assert_eq!(cell.read(&["export"]).rows(), [json!({"key": "b/2", "value": "two"})]);
    assert_eq!(cell.read(&["scan", "a"]).text(), "");
    cell.read(&["get", "a"]).failed(&["no such key: `a`"]);
    assert_eq!(cell.status()["accepted"], 2);
}

#[test]
fn rows_come_in_argument_order_with_version_and_age() {
    let cell = Cell::start();
    let version = cell.run(&["put", "a", "1", "z", "2", "--json"]).rows()[0]["version"].clone();
    let run = cell.read(&["get", "z", "absent", "a", "--json"]);
    run.failed(&["absent"]);
    let rows: Vec<Value> = run.stdout.lines().map(|row| row.parse().unwrap()).collect();
    let seen: Vec<_> =
        rows.iter().map(|row| json!([row["key"], row["value"], row["version"]])).collect();
    assert_eq!(
        json!(seen),
        json!([["z", "2", version], ["absent", null, null], ["a", "1", version]])
    );
    assert!(version.is_u64() && rows.iter().all(|row| row["age_ms"].is_u64()));
    assert_eq!(cell.read(&["scan", "--json"]).rows()[1]["version"], version);
}

#[test]
fn a_read_sees_the_commit_before_it_however_far_the_seal_lags() {
    let mut cell = Cell::new();
    fs::write(cell.path("s.toml"), "rate = '1mbit'\nseal_lag = '300ms'").unwrap();
    cell.serve(&["--schedule", "s.toml"]);
    for value in ["1", "2", "3"] {
        cell.put(&["a", value, "b", value]);
        assert_eq!(cell.read(&["get", "a", "b"]).text(), format!("a\t{value}\nb\t{value}\n"));
        cell.run(&["del", "a"]).text();
        assert_eq!(cell.read(&["scan"]).text(), format!("b\t{value}\n"));
    }
}

#[test]
fn listening_alone_reads_everything_and_sends_nothing() {
    let cell = Cell::start();
    cell.put(&["a", "1", "b", "2"]);
    for how in [&["--listen-only"][..], &["--ticket", "bdisk-data/listen.ticket"]] {
        let read = |args: &[&str]| cell.read(&[args, how].concat());
        until(|| read(&["scan"]).text() == "a\t1\nb\t2\n");
        assert_eq!(read(&["get", "b"]).text(), "2\n");
        assert_eq!(read(&["get", "b", "a"]).text(), "b\t2\na\t1\n");
        read(&["get", "c"]).failed(&["no such key"]);
        let heard = read(&["status", "--json"]).rows().remove(0);
        assert_eq!((&heard["keys"], &heard["rate_bps"]), (&json!(2), &json!(4_000_000)));
        assert!(read(&["status"]).text().contains(" UTC, "));
    }
    assert_eq!(cell.status()["pulls"], 0);
    assert!(cell.run(&["status"]).text().contains("2 keys"));
}

#[test]
fn arguments_are_bytes() {
    let cell = Cell::start();
    let words = [&b"put"[..], b"k\xff", b"\xfe\x01"].map(OsStr::from_bytes);
    Process::spawn(&mut cell.command(&words)).wait().text();
    cell.put(&["a", "--loud", "b", "-1.5", "--timeout", "2m", "--", "c", "--json"]);
    let expected = [
        json!({"key": "a", "value": "--loud"}),
        json!({"key": "b", "value": "-1.5"}),
        json!({"key": "c", "value": "--json"}),
        json!({"key_base64": "a/8=", "value_base64": "/gE="}),
    ];
    assert_eq!(cell.read(&["export"]).rows(), expected);
    let raw = cell.command(&["scan", "k", "--max-age", "none"]).output().unwrap();
    assert_eq!(raw.stdout, b"k\xff\t\xfe\x01\n");
}

#[test]
fn bad_input_is_refused_and_changes_nothing() {
    let cell = Cell::start();
    let long = "k".repeat(1025);
    fs::write(cell.path("bad.ticket"), "version = 1\ngroup = 7").unwrap();
    for (args, phrase) in [
        (&["put", "a", "1", "b"][..], "`b` has no value"),
        (&["put", "a"], "<VALUE>"),
        (&["put", "a", "1", &long, "2"], "1 KiB"),
        (&["del", &long], "1 KiB"),
        (&["get", &long], "1 KiB"),
        (&["scan", &long], "1 KiB"),
        (&["watch", &long], "1 KiB"),
        (&["agent", "--prefix", &long], "1 KiB"),
        (&["agent", "--cache", "lots"], "--cache"),
        (&["get", "a", "--max-age", "soon"], "`none`"),
        (&["get", "a", "--timeout", "0"], "above zero"),
        (&["get", "a", "--interface", "nowhere0"], "nowhere0"),
        (&["get", "a", "--ticket", "lost.ticket"], "lost.ticket"),
        (&["status", "--ticket", "bad.ticket"], "bad.ticket, line 2"),
        (&["completions", "cmd"], "bash"),
    ] {
        cell.run(args).refused(&[phrase]);
    }
    assert_eq!(cell.status()["accepted"], 0);
}

#[test]
fn the_flag_outranks_the_variable_which_outranks_the_default_ticket() {
    let cell = Cell::start();
    let put = |flags: &[&str]| {
        let mut command = cell.command(&[&["put", "a", "1"], flags].concat());
        Process::spawn(command.env("BDISK_TICKET", "bdisk-data/listen.ticket")).wait()
    };
    put(&[]).failed(&["only listens"]);
    assert_eq!(put(&["--ticket", "bdisk-data/admin.ticket"]).text(), "");
}

#[test]
fn a_dead_server_is_stale_or_times_out() {
    let mut cell = Cell::start();
    cell.put(&["a", "1"]);
    cell.stop("KILL");
    for read in [&["get", "a"][..], &["get", "a", "b"], &["scan"], &["export"]] {
        for how in [&[][..], &["--listen-only"]] {
            cell.run(&[read, how, &["--max-age", "100MS"]].concat()).failed(&["stale"]);
            let unbounded = ["--max-age", "None", "--timeout", "100ms"];
            cell.run(&[read, how, &unbounded].concat()).failed(&["timed out"]);
        }
    }
    let uplink = cell.ready["uplink"].as_str().unwrap();
    cell.run(&["put", "a", "2", "--timeout", "2s"]).failed(&["nothing committed"]);
    cell.run(&["status"]).failed(&[uplink]);
    cell.run(&["status", "--listen-only", "--max-age", "100ms"]).failed(&["stale"]);
    cell.read(&["watch", "--timeout", "100ms"]).failed(&["timed out"]);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cell = Cell::start();
    cell.put(&["a", "1"]);
    for args in [
        &["get", "a", "--max-age", "none"][..],
        &["export", "--max-age", "none"],
        &["watch"],
        &["status"],
        &["ticket", "list"],
        &["completions", "bash"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run =
            Process::spawn(cell.command(args).stdout(writer).env("BDISK_LOG", "error")).wait();
        assert_eq!((run.status, &*run.stderr), (Some(0), ""), "{args:?}");
    }
}

#[test]
fn completions_know_the_flags_of_every_command() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(bdisk(&[], &["completions", shell]).text().contains("listen-only"));
    }
}
