//! `bdisk offline`, with processes that are killed on the way.

use std::fs;

use serde_json::json;

use crate::harness::Cell;

const BUY: &str = r#"
[[step]]
name = "buy"
run = """
let price = parse_float(get("price/acme"));
put("order/1", price.to_string());
price
"""
accept = "result <= tentative * 1.01"
"#;

const COUNT: &str = r#"
[[step]]
name = "count"
run = 'put("n", parse_int(get("n")) + 1)'
"#;

const LEASE: &str = r#"
[[lease]]
key = "n"
mode = "write"
for = "2h"
"#;

/// A server with these keys, and a workspace that has hoarded them.
fn hoarded(pairs: &[&str]) -> Cell {
    let cell = Cell::start();
    cell.put(pairs);
    for (name, text) in [("buy.toml", BUY), ("count.toml", COUNT), ("lease.toml", LEASE)] {
        fs::write(cell.path(name), text).unwrap();
    }
    cell.read(&["offline", "hoard", ""]).text();
    cell
}

#[test]
fn a_purchase_is_adjusted_or_refused_with_both_prices() {
    let cell = hoarded(&["price/acme", "100"]);
    let run = || cell.run(&["offline", "run", "buy.toml", "--json"]).rows();
    assert_eq!(run()[0]["state"], "tentative");
    cell.put(&["price/acme", "102"]);
    cell.read(&["offline", "sync"]).failed(&["step \"buy\"", "102", "100"]);
    assert_eq!(cell.read(&["scan", "order/"]).text(), "");

    run();
    cell.put(&["price/acme", "102.5"]);
    let rows = cell.read(&["offline", "sync", "--json"]).rows();
    let step = json!({ "name": "buy", "tentative": 102.0, "result": 102.5, "rerun": true });
    assert_eq!((&rows[0]["state"], &rows[0]["steps"][0]), (&json!("committed"), &step));
    assert_eq!(cell.read(&["get", "order/1", "--json"]).rows()[0]["value"], "102.5");
}

#[test]
fn work_is_applied_once_however_often_either_end_is_killed() {
    let mut cell = hoarded(&["n", "0"]);
    for _ in 0..20 {
        cell.run(&["offline", "run", "count.toml"]).text();
    }
    let queue = cell.path("bdisk-workspace/queue");
    for round in 0..6 {
        let before = fs::read(&queue).unwrap();
        let mut sync = cell.spawn(&["offline", "sync", "--max-age", "2m"]);
        crate::harness::until(|| {
            fs::read(&queue).unwrap() != before || sync.child.try_wait().unwrap().is_some()
        });
        if round % 2 == 1 {
            cell.stop("KILL");
            cell.serve(&[]);
        }
        _ = sync.child.kill();
        sync.child.wait().unwrap();
    }
    cell.read(&["offline", "sync"]).text();
    assert_eq!(cell.read(&["get", "n", "--json"]).rows()[0]["value"], "20");
}

#[test]
fn status_shows_who_holds_a_lease_until_it_is_revoked() {
    let cell = hoarded(&["n", "0"]);
    let ticket = cell.run(&["ticket", "issue", "till", "--write", "n", "--lease"]);
    fs::write(cell.path("till.ticket"), ticket.text()).unwrap();
    cell.run(&["offline", "run", "lease.toml", "--open"]).text();
    assert!(cell.read(&["offline", "sync", "--ticket", "till.ticket"]).text().contains("held for"));

    let lease = cell.read(&["status", "--json"]).rows()[0]["leases"][0].clone();
    assert_eq!((&lease["ticket"], &lease["key"]), (&json!("till"), &json!("n")));
    assert!(cell.read(&["status"]).text().contains("write on n: till holds it"));
    cell.run(&["offline", "revoke", lease["transaction"].as_str().unwrap()]).text();
    cell.put(&["n", "1"]);
}

#[test]
fn bad_input_makes_no_workspace() {
    let cell = Cell::new();
    fs::write(cell.path("count.toml"), COUNT).unwrap();
    cell.run(&["offline", "run", "count.toml"]).refused(&["no workspace", "hoard"]);
    cell.run(&["offline", "run", "absent.toml"]).refused(&["absent.toml"]);
    assert!(!cell.path("bdisk-workspace").exists());
}
