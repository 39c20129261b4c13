//! `bdisk ticket`.

use std::fs;

use serde_json::json;

use crate::harness::Cell;

/// Issues `NAME.ticket`.
fn issue(cell: &Cell, name: &str, flags: &[&str]) {
    let ticket = cell.run(&[&["ticket", "issue", name], flags].concat());
    fs::write(cell.path(&format!("{name}.ticket")), ticket.text()).unwrap();
}

#[test]
fn a_ticket_writes_only_its_prefixes_and_manages_nothing() {
    let cell = Cell::start();
    issue(&cell, "clerk", &["--write", "a/", "--write", "b/"]);
    issue(&cell, "reader", &[]);
    let clerk = |args: &[&str]| cell.run(&[args, &["--ticket", "clerk.ticket"]].concat());
    clerk(&["put", "a/1", "x", "b/1", "x"]).text();
    clerk(&["put", "a/2", "x", "c/1", "x"]).failed(&["c/1"]);
    cell.run(&["del", "a/1", "--ticket", "reader.ticket"]).failed(&["a/1"]);
    for args in [&["ticket", "list"][..], &["ticket", "issue", "me"], &["backup", "b"]] {
        clerk(args).failed(&["admin"]);
    }
    assert_eq!(cell.read(&["scan", "--ticket", "reader.ticket"]).text(), "a/1\tx\nb/1\tx\n");

    let list = cell.run(&["ticket", "list"]);
    assert_eq!(list.text(), "admin\tadmin\nclerk\twrites a/, b/\nreader\treads only\n");
    let clerk = json!({"name": "clerk", "admin": false, "write": ["a/", "b/"]});
    assert_eq!(cell.run(&["ticket", "list", "--json"]).rows()[1], clerk);
    cell.run(&["ticket", "issue", "clerk"]).refused(&["there is a ticket named clerk"]);
    cell.run(&["ticket", "issue", "a b"]).refused(&["name"]);
    cell.run(&["ticket", "revoke", "nobody"]).refused(&["nobody"]);
}

#[test]
fn revoking_ends_an_open_connection_and_outlasts_a_crash() {
    let mut cell = Cell::start();
    issue(&cell, "clerk", &["--write", ""]);
    let mut shell = cell.spawn(&["shell", "--json", "--ticket", "clerk.ticket"]);
    assert_eq!(shell.ask("put a 1")["ok"], true);
    assert_eq!(cell.run(&["ticket", "revoke", "clerk"]).text(), "revoked clerk\n");
    assert_eq!(shell.ask("put a 2")["ok"], false);
    assert_eq!(shell.ask("put a 3")["error"], "denied");
    cell.stop("KILL");
    cell.serve(&[]);
    cell.run(&["put", "a", "4", "--ticket", "clerk.ticket"]).failed(&["revoked"]);
    assert_eq!(cell.read(&["get", "a"]).text(), "1\n");
}

#[test]
fn rotating_the_key_shuts_out_old_listeners_only() {
    let cell = Cell::start_with(&["--encrypt"]);
    issue(&cell, "reader", &[]);
    fs::copy(cell.path("bdisk-data/listen.ticket"), cell.path("old.ticket")).unwrap();
    assert_eq!(cell.run(&["ticket", "rotate", "--json"]).rows(), [json!({"ok": true})]);
    cell.put(&["a", "1"]);
    for ticket in ["reader.ticket", "bdisk-data/listen.ticket"] {
        assert_eq!(cell.read(&["get", "a", "--ticket", ticket]).text(), "1\n");
    }
    cell.run(&["get", "a", "--ticket", "old.ticket", "--max-age", "1s"]).failed(&["stale"]);
}
