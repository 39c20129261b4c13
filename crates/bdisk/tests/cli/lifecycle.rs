//! Starting, steering and stopping `bdisk serve` and `bdisk agent`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::Cell;

#[test]
fn a_signal_stops_the_server_cleanly_and_tickets_outlive_it() {
    let mut cell = Cell::start();
    let ticket = cell.path(cell.ready["admin_ticket"].as_str().unwrap());
    assert_eq!(fs::metadata(&ticket).unwrap().permissions().mode() & 0o777, 0o600);
    fs::copy(ticket, cell.path("old.ticket")).unwrap();
    for signal in ["INT", "TERM"] {
        cell.put(&["last", signal]);
        assert_eq!(cell.stop(signal).text(), "");
        cell.serve(&[]);
        let run = cell.read(&["get", "last", "--ticket", "old.ticket"]);
        assert_eq!(run.text(), format!("{signal}\n"));
    }
}

#[test]
fn a_second_server_on_a_directory_is_refused() {
    let cell = Cell::start();
    cell.run(&cell.serve_args(&[])).failed(&["bdisk-data", "in use by another server"]);
    cell.put(&["still", "running"]);
}

#[test]
fn a_hangup_without_a_schedule_is_harmless() {
    let mut cell = Cell::start();
    cell.server().signal("HUP");
    cell.server().logs("nothing to reload");
    cell.put(&["still", "running"]);
}

#[test]
fn an_agent_tells_of_stale_and_fresh_and_stays_up() {
    let mut cell = Cell::start();
    cell.put(&["a/1", "x", "a/2", "y", "b", "z"]);
    let mut agent = cell.spawn(&["agent", "--prefix", "a/", "--max-age", "1s"]);
    agent.logs("fresh and complete keys=2");
    cell.stop("KILL");
    agent.logs("stale");
    cell.serve(&[]);
    agent.logs("fresh and complete keys=2");
    assert_eq!(agent.stop("TERM").text(), "");
}
