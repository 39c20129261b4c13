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

#[test]
fn a_hangup_reloads_the_schedule_and_a_bad_one_leaves_the_old_running() {
    let mut cell = Cell::new();
    let file = cell.path("s.toml");
    let write = |text: &str| fs::write(&file, text).unwrap();
    write("[[disk]]\nname = 'first'");
    cell.serve(&["--schedule", "s.toml", "--rate", "2MBit"]);
    cell.put(&["a", "1"]);

    write("rate = '3mbit'\n[[disk]]\nname = 'second'");
    cell.server().signal("HUP");
    cell.server().logs("reloaded");
    write("rate = '3mbit'\nseal_lga = '1s'");
    cell.server().signal("HUP");
    let error = cell.server().logs("the old schedule stays");
    assert!(error.contains("s.toml, line 2") && error.contains("seal_lag"), "{error}");

    let status = cell.status();
    assert_eq!(status["disks"][0]["name"], "second");
    assert_eq!(status["rate_bps"], 2_000_000);
    assert_eq!(cell.read(&["get", "a", "--listen-only"]).text(), "1\n");
}

#[test]
fn bad_settings_are_refused_before_a_data_directory_is_made() {
    let cell = Cell::new();
    fs::write(cell.path("s.toml"), "\nrtae = '1mbit'").unwrap();
    for (flags, phrase) in [
        (["--schedule", "s.toml"], "s.toml, line 2"),
        (["--schedule", "lost.toml"], "lost.toml"),
        (["--rate", "999bit"], "at least 1kbit"),
        (["--ttl", "256"], "--ttl"),
        (["--protocol", "luck"], "pvto"),
        (["--interface", "nowhere0"], "nowhere0"),
        (["--max-connections", "0"], "--max-connections"),
        (["--data", "s.toml"], "data directory"),
    ] {
        cell.run(&cell.serve_args(&flags)).refused(&[phrase]);
    }
    cell.run(&["serve", "--group", "127.0.0.1:7400"]).refused(&["multicast"]);
    assert!(!cell.path("bdisk-data").exists());
}

#[test]
fn a_limit_on_connections_is_told_to_whoever_meets_it() {
    let cell = Cell::start_with(&["--max-connections", "1"]);
    let mut shell = cell.spawn(&["shell", "--json"]);
    assert_eq!(shell.ask("put a 1")["ok"], true);
    cell.run(&["status"]).failed(&["connections"]);
}

#[test]
fn an_agent_mirrors_everything_unless_it_is_given_only_a_cache() {
    let cell = Cell::start();
    cell.put(&["a", "1", "b", "2"]);
    for (flags, keys) in [(&[][..], 2), (&["--cache", "1mib"], 0)] {
        let mut agent = cell.spawn(&[&["agent", "--json"], flags].concat());
        let fresh = std::iter::repeat_with(|| agent.row()).find(|row| row["state"] == "fresh");
        assert_eq!(fresh.unwrap()["keys"], keys);
        assert_eq!(agent.stop("INT").status, Some(0));
    }
}
