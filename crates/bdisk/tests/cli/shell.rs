//! `bdisk shell`, driven a line at a time and by scripts.

use serde_json::json;

use crate::harness::{Cell, Process, Run, until};

fn shell(cell: &Cell, flags: &[&str]) -> Process {
    cell.spawn(&[&["shell", "--json", "--max-age", "2m"], flags].concat())
}

#[track_caller]
fn ok(shell: &mut Process, lines: &[&str]) {
    for line in lines {
        let row = shell.ask(line);
        assert_eq!(row["ok"], true, "{line}: {row}");
    }
}

fn script(cell: &Cell, flags: &[&str], text: &str) -> Run {
    cell.feed(&[&["shell", "--max-age", "2m"], flags].concat(), text)
}

#[test]
fn every_line_gets_one_row() {
    let cell = Cell::start();
    let done = || json!({"ok": true});
    let dialogue = [
        (r#"put 'a b' "say \"hi\"""#, done()),
        ("", done()),
        ("begin\r", done()),
        ("  # a comment", done()),
        ("put a\\ c ''", done()),
        ("del 'a b'", done()),
        ("scan a", json!({"ok": true, "rows": [{"key": "a c", "value": ""}]})),
        ("abort", done()),
        ("get 'a c'", json!({"ok": true, "value": null})),
        ("BEGIN READ", done()),
        ("get 'a b'", json!({"ok": true, "value": "say \"hi\""})),
        ("commit", done()),
        ("del 'a b'", done()),
        ("scan", json!({"ok": true, "rows": []})),
    ];
    let mut shell = shell(&cell, &[]);
    for (line, row) in dialogue {
        assert_eq!(shell.ask(line), row, "{line}");
    }
    assert_eq!(shell.wait().text(), "");
    let rows = cell.feed(&["shell", "--json", "--max-age", "2m"], b"put k \xff\nget k").rows();
    assert_eq!(rows[1], json!({"ok": true, "value_base64": "/w=="}));
}

#[test]
fn an_error_ends_the_transaction_with_nothing_committed() {
    let cell = Cell::start();
    let mut shell = shell(&cell, &[]);
    let [large, endless] = [1, 9].map(|mib| format!("put b {}", "x".repeat((mib << 20) + 1)));
    for bad in ["frob", "put b", "put b two words", "get 'b", "begin", &large, &endless] {
        ok(&mut shell, &["begin", "put a 1"]);
        let row = shell.ask(bad);
        assert_eq!((&row["ok"], &row["error"]), (&json!(false), &json!("invalid")), "{row}");
        assert!(row["message"].is_string());
        assert_eq!(shell.ask("commit")["error"], "invalid");
    }
    ok(&mut shell, &["begin read"]);
    assert_eq!(shell.ask("put a 1")["error"], "invalid");
    ok(&mut shell, &["abort", "begin", "put a 1"]);
    assert!(shell.wait().stderr.contains("aborted"));
    assert_eq!(cell.status()["accepted"], 0);
}

#[test]
fn a_script_stops_rather_than_run_half_a_block() {
    let cell = Cell::start();
    assert_eq!(script(&cell, &[], "put a 1\nget a\nget b\nscan\n").text(), "1\n(absent)\na\t1\n");
    let broken = "begin\ndel a\nptu b 2\nput c 3\ncommit\n";
    script(&cell, &[], broken).refused(&["line 3", "`ptu`"]);
    let run = script(&cell, &["--json", "--bail"], broken);
    assert_eq!((run.status, run.stdout.lines().count()), (Some(2), 3));
    assert_eq!(cell.read(&["scan"]).text(), "a\t1\n");
}

#[test]
fn of_two_updates_of_one_key_the_second_conflicts() {
    let cell = Cell::start();
    let [mut first, mut second] = [&[][..], &["--cache", "1MiB"]].map(|flags| shell(&cell, flags));
    ok(&mut first, &["begin", "get n", "put n first"]);
    ok(&mut second, &["begin", "get n", "put n second"]);
    ok(&mut first, &["commit"]);
    assert_eq!(second.ask("commit")["error"], "conflict");
    assert_eq!(second.ask("get n")["value"], "first");
}

#[test]
fn read_only_transactions_follow_other_writers_and_send_nothing() {
    let cell = Cell::start();
    let mut shell = shell(&cell, &[]);
    ok(&mut shell, &["begin read", "get a"]);
    cell.put(&["a", "1", "b", "1"]);
    assert_eq!(shell.ask("get b")["value"], json!(null));
    let uplink_bytes = || cell.status()["uplink_bytes"].as_u64().unwrap();
    let [first, second] = [uplink_bytes(), uplink_bytes()];
    until(|| {
        ok(&mut shell, &["commit", "begin read"]);
        shell.ask("get b")["value"] == "1"
    });
    ok(&mut shell, &["commit", "begin", "get a", "put a 2", "abort"]);
    assert_eq!(uplink_bytes() - second, second - first, "only the request for the status");
}

#[test]
fn names_denied_stale_and_timeout() {
    let mut cell = Cell::start();
    assert_eq!(shell(&cell, &["--listen-only"]).ask("put a 1")["error"], "denied");
    cell.stop("KILL");
    let mut shell = cell.spawn(&["shell", "--json", "--max-age", "100ms", "--timeout", "1s"]);
    assert_eq!(shell.ask("put a 1")["error"], "timeout");
    assert_eq!(shell.ask("get a")["error"], "stale");
}

#[test]
fn a_commit_that_gets_no_answer_is_unknown() {
    let mut cell = Cell::start();
    let mut shell = shell(&cell, &["--timeout", "2s"]);
    until(|| shell.ask("put a 1")["ok"] == true);
    cell.server().signal("STOP");
    // The signal takes a moment to reach every thread.
    until(|| shell.ask("put a 2")["error"] == "unknown");
}
