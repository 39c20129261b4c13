//! A damaged store, and `bdisk repair`.

use std::fs;

use serde_json::json;

use crate::harness::Cell;
use crate::watch::changes;

const REPAIR: [&str; 3] = ["repair", "--data", "bdisk-data"];

/// Flips a bit of this text in the journal.
fn damage(cell: &Cell, text: &str) {
    let path = cell.path("bdisk-data/store/0.jnl");
    let mut journal = fs::read(&path).unwrap();
    let at = journal.windows(text.len()).position(|bytes| bytes == text.as_bytes()).unwrap();
    journal[at] ^= 1;
    fs::write(path, journal).unwrap();
}

#[test]
fn a_lost_commit_stops_the_server_until_a_repair_which_running_agents_follow() {
    for (signal, lost, report) in [("TERM", "second", 2), ("KILL", "third", 3)] {
        let mut cell = Cell::start();
        let mut keys = vec!["first", "second", "third"];
        keys.iter().for_each(|key| cell.put(&[key, "1"]));
        let ticket = fs::read(cell.path("bdisk-data/admin.ticket")).unwrap();
        let mut watch = cell.spawn(&["watch", "--json"]);
        assert_eq!(changes(&mut watch).as_array().unwrap().len(), 3);
        cell.stop(signal);
        damage(&cell, lost);
        cell.run(&cell.serve_args(&[])).refused(&["0.jnl", "`bdisk repair --data bdisk-data`"]);

        let said = cell.run(&REPAIR).text().to_owned();
        assert!(said.contains(&format!("the commit of report {report} is lost")), "{said}");
        let saved = said.split_whitespace().find(|word| word.contains("damaged-")).unwrap();
        assert_eq!(fs::read_to_string(cell.path(saved).join("report.txt")).unwrap(), said);

        cell.serve(&[]);
        let deletion = json!({"key": lost, "value": null});
        assert!(changes(&mut watch).as_array().unwrap().contains(&deletion));
        assert_eq!(fs::read(cell.path("bdisk-data/admin.ticket")).unwrap(), ticket);
        keys.retain(|&key| key != lost);
        assert_eq!(cell.read(&["scan"]).text(), format!("{}\t1\n{}\t1\n", keys[0], keys[1]));
        cell.put(&["fourth", "1"]);
        assert_eq!(cell.status()["report"], 4);
    }
}

#[test]
fn repair_leaves_alone_a_sound_store_a_running_server_and_a_directory_without_a_database() {
    let mut cell = Cell::new();
    cell.run(&REPAIR).refused(&["holds no database"]);
    assert!(!cell.path("bdisk-data").exists());

    cell.serve(&[]);
    cell.put(&["a", "1"]);
    let epoch = cell.status()["epoch"].clone();
    cell.run(&REPAIR).failed(&["in use"]);
    cell.stop("KILL");
    let files = || {
        ["mark", "store/0.jnl"].map(|name| fs::read(cell.path("bdisk-data").join(name)).unwrap())
    };
    let before = files();
    let sound = json!({
        "repaired": false, "epoch": epoch, "report": 1, "keys": 1, "damage": [], "lost": [], "saved": null
    });
    assert_eq!(cell.run(&[&REPAIR[..], &["--json"]].concat()).rows(), [sound]);
    assert!(files() == before);
}
