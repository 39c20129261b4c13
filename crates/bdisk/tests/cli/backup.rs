//! `bdisk backup` and `bdisk restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::harness::Cell;
use crate::watch::changes;

#[test]
fn a_running_watch_and_old_tickets_follow_a_restore() {
    let mut cell = Cell::start();
    cell.put(&["kept", "1", "changed", "1"]);
    let backup = cell.run(&["backup", "b", "--json"]).rows().remove(0);
    assert_eq!(backup["keys"], 2);
    assert_eq!(fs::metadata(cell.path("b")).unwrap().permissions().mode() & 0o777, 0o600);
    cell.put(&["changed", "2", "added", "2"]);
    let mut watch = cell.spawn(&["watch", "--json"]);
    while changes(&mut watch)[0]["key"] != "added" {}
    let mut shell = cell.spawn(&["shell", "--json", "--max-age", "none"]);
    for line in ["begin", "get changed", "put changed 3"] {
        assert_eq!(shell.ask(line)["ok"], true);
    }

    cell.stop("KILL");
    let restored = cell.run(&["restore", "b", "--data", "new", "--json"]).rows().remove(0);
    assert!(restored["epoch"].as_u64() > backup["epoch"].as_u64());
    cell.serve(&["--data", "new"]);
    let undone = json!([
        {"key": "added", "value": null},
        {"key": "changed", "value": "1"},
    ]);
    assert_eq!(changes(&mut watch), undone);
    assert_eq!(shell.ask("commit")["error"], "conflict");
    cell.put(&["after", "4"]);
    assert_eq!(changes(&mut watch), json!([{"key": "after", "value": "4"}]));
    assert_eq!(cell.read(&["scan"]).text(), "after\t4\nchanged\t1\nkept\t1\n");
}

#[test]
fn a_failed_backup_leaves_the_last_one_and_no_draft() {
    let mut cell = Cell::start();
    fs::create_dir(cell.path("out")).unwrap();
    assert!(cell.run(&["backup", "out/b"]).text().contains("0 keys"));
    let last = fs::read(cell.path("out/b")).unwrap();
    cell.run(&["backup", "out"]).refused(&["not a regular file"]);
    cell.run(&["backup", "nowhere/b"]).refused(&["nowhere/b"]);
    cell.stop("TERM").text();
    cell.run(&["backup", "out/b"]).failed(&[cell.ready["uplink"].as_str().unwrap()]);
    assert_eq!(fs::read(cell.path("out/b")).unwrap(), last);
    assert_eq!(fs::read_dir(cell.path("out")).unwrap().count(), 1);
}

#[test]
fn restore_refuses_a_damaged_file_and_a_directory_with_a_database() {
    let mut cell = Cell::start();
    cell.put(&["a", "1"]);
    cell.run(&["backup", "b"]).text();
    let whole = fs::read(cell.path("b")).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 37] ^= 1;
    for bad in [&whole[..whole.len() - 1], &flipped, b"key,value\n"] {
        fs::write(cell.path("bad"), bad).unwrap();
        cell.run(&["restore", "bad", "--data", "new"]).refused(&["cannot use the backup bad"]);
        assert!(!cell.path("new").exists());
    }
    cell.run(&["restore", "b", "--data", "bdisk-data"]).failed(&["in use"]);
    cell.stop("TERM").text();
    cell.run(&["restore", "b", "--data", "bdisk-data"]).refused(&["already holds a database"]);
}
