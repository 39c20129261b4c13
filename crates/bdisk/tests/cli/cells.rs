//! Several servers on one PostgreSQL, which `tools/postgres-test` provides.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Cell, bdisk, until};

const LEASE: &str = "[[lease]]\nkey = 'n'\nmode = 'write'\nfor = '1h'";

fn psql(url: &str, statement: &str) {
    assert!(Command::new("psql").args([url, "-qc", statement]).status().unwrap().success());
}

/// The URL of an empty database.
fn database() -> String {
    database_from("template1")
}

/// The URL of a copy of the database at `url`, which no server may be using.
fn copy_of(url: &str) -> String {
    database_from(url.split_once('?').unwrap().0.rsplit_once('/').unwrap().1)
}

fn database_from(template: &str) -> String {
    let url = std::env::var("BDISK_TEST_STORE").expect("tools/postgres-test sets it");
    let name = format!("test_{}", fastrand::u64(..));
    psql(&url, &format!("create database {name} template {template}"));
    url.replace("/postgres?", &format!("/{name}?"))
}

/// The first leads, and all know of each other.
fn cells<const N: usize>(url: &str, flags: &[&str]) -> [Cell; N] {
    let cells = [(); N].map(|()| Cell::start_with(&[&["--store", url], flags].concat()));
    for cell in &cells {
        until(|| ticket(cell, "listen").other_cells.len() == N - 1);
    }
    cells
}

fn ticket(cell: &Cell, name: &str) -> bdisk_net::Ticket {
    bdisk_net::Ticket::load(&cell.path(&format!("bdisk-data/{name}.ticket"))).unwrap()
}

fn get(cell: &Cell, key: &str) -> Value {
    cell.read(&["get", key, "--json"]).rows()[0]["value"].clone()
}

#[test]
fn a_bad_store_is_refused_without_showing_its_password() {
    let serve = |cell: &Cell, url| cell.run(&cell.serve_args(&["--store", url]));
    let mut cell = Cell::new();
    let absent = format!(
        "postgres://me:s3cret@{}/shop",
        cell.path("none").display().to_string().replace('/', "%2F")
    );
    let (wrong, unreachable) =
        (serve(&cell, "postgres://me:s3cret@db:x/shop"), serve(&cell, &absent));
    wrong.refused(&["URL", "port"]);
    unreachable.failed(&["cannot use the store postgres://me@", "/shop"]);
    assert!(!wrong.stderr.contains("s3cret") && !unreachable.stderr.contains("s3cret"));

    cell.serve(&[]);
    cell.stop("TERM");
    serve(&cell, &absent).refused(&["holds a database of its own"]);
    bdisk(&[("backup", b"")], &["restore", "backup"]).refused(&["--data"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn every_cell_takes_commits_and_sees_all_under_every_protocol() {
    for protocol in bdisk_txn::Protocol::ALL {
        let [leader, follower] = cells(&database(), &["--protocol", protocol.name(), "--encrypt"]);
        follower.put(&["a", "1"]);
        assert_eq!(get(&leader, "a"), "1");
        leader.put(&["a", "2"]);
        assert_eq!(get(&follower, "a"), "2");
        let swarm =
            ["swarm", "--agents", "4", "--duration", "1s", "--workload", "append", "--json"];
        assert_eq!(follower.read(&swarm).rows().pop().unwrap()["violations"], 0);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_transaction_goes_on_when_its_cell_and_leader_dies() {
    let url = database();
    let [mut first, second] = cells(&url, &[]);
    assert_eq!(second.status()["leader"], first.ready["uplink"]);
    first.put(&["n", "1"]);
    let mut shell = first.spawn(&["shell", "--json", "--max-age", "2m", "--timeout", "2m"]);
    for line in ["begin", "get n", "put n 2"] {
        assert_eq!(shell.ask(line)["ok"], true);
    }
    first.stop("KILL");
    assert_eq!(shell.ask("commit"), json!({ "ok": true }));
    assert_eq!((get(&first, "n"), &second.status()["leading"]), (json!("2"), &json!(true)));

    first.run(&first.serve_args(&[])).refused(&["belongs to a cell", "--store"]);
    first.serve(&["--store", &url]);
    assert_eq!(first.status()["leader"], second.ready["uplink"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tickets_and_their_rights_hold_in_every_cell() {
    let [leader, issuer, other] = cells(&database(), &[]);
    let issued = issuer.run(&["ticket", "issue", "till", "--write", "till/"]);
    let cells = bdisk_net::Ticket::parse(issued.text()).unwrap().cells();
    assert_eq!((cells.len(), cells[0].groups), (3, ticket(&issuer, "listen").groups));
    let there = cells.iter().find(|cell| cell.groups == ticket(&other, "listen").groups).unwrap();
    fs::write(other.path("till.ticket"), there.to_toml()).unwrap();

    let put = |key| other.run(&["put", key, "1", "--ticket", "till.ticket"]);
    put("till/1").text();
    put("price").failed(&["may not write"]);
    leader.run(&["ticket", "revoke", "till"]).text();
    put("till/2").failed(&["revoked"]);
    assert!(other.run(&["ticket", "issue", "fixed", "--one-cell"]).text().contains("version = 1"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lease_taken_in_one_cell_binds_and_ends_in_another_under_a_new_leader() {
    let [mut first, second] = cells(&database(), &[]);
    first.put(&["n", "1"]);
    fs::write(first.path("lease.toml"), LEASE).unwrap();
    let count = "[[step]]\nname = 'count'\nrun = 'put(\"n\", parse_int(get(\"n\")) + 1)'";
    fs::write(first.path("count.toml"), count).unwrap();
    first.read(&["offline", "hoard", ""]).text();
    first.run(&["offline", "run", "lease.toml", "--open"]).text();
    let second_ticket = second.path("bdisk-data/admin.ticket");
    let sync = ["offline", "sync", "--ticket", second_ticket.to_str().unwrap()];
    assert!(first.read(&sync).text().contains("held for"));

    first.stop("KILL");
    until(|| second.status()["leading"] == true);
    second.run(&["put", "n", "9", "--timeout", "1s"]).failed(&[]);
    first.run(&["offline", "run", "count.toml"]).text();
    first.read(&sync).text();
    assert_eq!(get(&second, "n"), "2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_paused_cell_that_falls_behind_the_log_loads_anew() {
    let [leader, mut follower] = cells(&database(), &["--log-size", "1"]);
    follower.server().signal("STOP");
    (0..5).for_each(|n| leader.put(&["n", &n.to_string()]));
    follower.server().signal("CONT");
    follower.server().logs("loads the database anew");
    until(|| follower.run(&["status", "--json"]).stdout.contains(r#""reloads":1"#));
    assert_eq!(get(&follower, "n"), "4");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_follower_whose_air_is_hours_behind_takes_over() {
    let url = database();
    let mut leader = Cell::start_with(&["--store", &url]);
    let slow = Cell::start_with(&["--store", &url, "--rate", "1kbit"]);
    // Large values would leave after their reports. Keys cannot, and so fill the air.
    let keys: Vec<_> = (0..500).map(|n| format!("{n:k<200}")).collect();
    let words: Vec<_> = keys.iter().flat_map(|key| [key, "1"]).collect();
    (0..5).for_each(|_| leader.put(&words));
    leader.put(&["last", "1"]);
    until(|| slow.status()["commits_behind"].as_u64().unwrap() > 0);
    leader.stop("KILL");
    until(|| slow.run(&["status", "--json"]).stdout.contains(r#""leading":true"#));
    assert_eq!((&slow.status()["keys"], &slow.status()["reloads"]), (&json!(501), &json!(1)));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_ticket_that_is_revoked_while_nobody_leads_loses_its_leases() {
    let [mut leader, follower] = cells(&database(), &[]);
    let till = leader.run(&["ticket", "issue", "till", "--write", "n", "--lease"]);
    fs::write(leader.path("till.ticket"), till.text()).unwrap();
    fs::write(leader.path("lease.toml"), LEASE).unwrap();
    leader.read(&["offline", "hoard", ""]).text();
    leader.run(&["offline", "run", "lease.toml", "--open"]).text();
    assert!(
        leader.read(&["offline", "sync", "--ticket", "till.ticket"]).text().contains("held for")
    );

    leader.server().signal("STOP");
    follower.run(&["ticket", "revoke", "till"]).text();
    follower.put(&["n", "1"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_moves_a_database_to_postgresql_and_back() {
    let (mut cell, url) = (Cell::start(), database());
    cell.put(&["a", "1", "b", "2"]);
    cell.run(&["backup", "embedded.backup"]).text();
    cell.stop("TERM");

    let restore = ["restore", "embedded.backup", "--store", &url, "--json"];
    assert_eq!(cell.run(&restore).rows()[0]["keys"], 2);
    cell.run(&restore).refused(&["already holds a database"]);
    cell.serve(&["--store", &url, "--data", "cell"]);
    cell.put(&["c", "3"]);
    cell.run(&["backup", "shared.backup"]).text();
    cell.stop("TERM");

    cell.run(&["restore", "shared.backup", "--data", "back"]).text();
    cell.serve(&["--data", "back"]);
    let rows = [("a", "1"), ("b", "2"), ("c", "3")]
        .map(|(key, value)| json!({ "key": key, "value": value }));
    assert_eq!(cell.read(&["export"]).rows(), rows);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_stops_when_its_store_has_lost_what_it_aired() {
    let url = database();
    let [mut cell] = cells(&url, &[]);
    cell.put(&["a", "1"]);
    psql(&url, "update bdisk.state set last_position = 0, term = 0");
    cell.server().logs("has lost commits that were acknowledged");
    assert_eq!(cell.stop("0").status, Some(1));
    cell.run(&cell.serve_args(&["--store", &url])).refused(&["has lost commits", "bdisk repair"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_killed_cell_refuses_a_store_on_another_branch_and_stops_its_cells_until_the_repair() {
    let url = database();
    let [mut witness] = cells(&url, &[]);
    witness.put(&["kept", "1"]);
    witness.stop("TERM");
    let branch = copy_of(&url);
    witness.serve(&["--store", &url]);
    (0..2).for_each(|_| witness.put(&["lost", "1"]));
    witness.stop("KILL");
    let mut others = [(); 2].map(|()| Cell::start_with(&["--store", &branch]));
    (0..5).for_each(|_| others[0].put(&["later", "1"]));

    let refuses = |cell: &Cell| {
        let remedy = "bdisk repair --data bdisk-data --store URL";
        cell.run(&cell.serve_args(&["--store", &branch])).refused(&["up to report 3", remedy]);
    };
    refuses(&witness);
    for other in &mut others {
        other.server().logs("has lost commits");
        assert_eq!(other.stop("0").status, Some(1));
        refuses(other);
    }

    let repair = ["repair", "--data", "bdisk-data", "--store", &branch, "--json"];
    let outcome = others[1].run(&repair).rows().remove(0);
    assert_eq!(outcome["lost"], json!([{ "kind": "reports", "first": 2, "last": 3 }]));
    assert_eq!((&outcome["keys"], &outcome["report"]), (&json!(2), &json!(6)));
    assert_eq!(witness.run(&repair).rows()[0]["repaired"], false);
    witness.serve(&["--store", &branch]);
    witness.put(&["new", "1"]);
    assert_eq!(
        (get(&witness, "later"), &witness.status()["epoch"]),
        (json!("1"), &outcome["epoch"])
    );

    witness.stop("TERM");
    witness.run(&witness.serve_args(&["--store", &url])).refused(&["has lost commits"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_cell_refuses_a_store_without_its_database_and_a_damaged_mark() {
    let (url, empty) = (database(), database());
    let [mut cell] = cells(&url, &[]);
    cell.put(&["a", "1"]);
    cell.stop("TERM");
    let serve = |url| cell.run(&cell.serve_args(&["--store", url]));
    serve(&empty).refused(&["does not hold", "check --store"]);
    let stranger = Cell::start_with(&["--store", &empty]);
    serve(&empty).refused(&["does not hold"]);
    stranger.put(&["b", "1"]);

    fs::write(cell.path("bdisk-data/cell.mark"), "damage").unwrap();
    serve(&url).refused(&["cell.mark is damaged", "bdisk repair"]);
    let repair = cell.run(&["repair", "--data", "bdisk-data", "--store", &url]);
    assert!(repair.text().contains("if there were commits after report 1"));
    cell.serve(&["--store", &url]);
    assert_eq!(get(&cell, "a"), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_wrong_password_or_certificate_is_refused() {
    let (url, cell) = (database(), Cell::new());
    let serve = |url: &str| cell.run(&cell.serve_args(&["--store", url]));
    serve(&url.replace("@", "x@")).failed(&["password authentication failed"]);
    serve(&url.replace("root.crt", "other.crt")).failed(&["TLS", "certificate"]);
    // The certificate names only localhost.
    let by_address = url.replace("localhost", "127.0.0.1");
    serve(&by_address).failed(&["TLS", "not valid for name"]);
    Cell::start_with(&["--store", &by_address.replace("verify-full", "verify-ca")])
        .put(&["a", "1"]);
}
