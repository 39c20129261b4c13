//! Files that an earlier release wrote still open, and files of a later one are refused.
//!
//! `tests/golden` holds a data directory, a backup and a replica file of one small database. Its keys guard nothing.
//! Never write these files anew: a new format adds its own beside them.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::harness::{Cell, until};

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden").join(name)
}

fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy_tree(&from, &to) } else { _ = fs::copy(from, to).unwrap() }
    }
}

fn cell_with_data() -> Cell {
    let cell = Cell::new();
    copy_tree(&golden("data-version-1"), &cell.path("bdisk-data"));
    // Git keeps no empty directory.
    fs::create_dir_all(cell.path("bdisk-data/store/keyspaces/1/tables")).unwrap();
    cell
}

fn assert_serves_the_database(mut cell: Cell) {
    cell.serve(&[]);
    let rows = [
        json!({"key": "empty", "value": ""}),
        json!({"key": "greeting", "value": "grüß dich"}),
        json!({"key_base64": "/w==", "value_base64": "gA=="}),
    ];
    assert_eq!(cell.read(&["export"]).rows(), rows);
    assert!(cell.run(&["ticket", "list"]).text().contains("clerk\twrites order/\n"));
    cell.put(&["new", "1"]);
    assert_eq!(cell.status()["report"], 4);
}

#[test]
fn a_data_directory_of_version_1_is_served() {
    assert_serves_the_database(cell_with_data());
}

#[test]
fn a_backup_of_version_1_is_restored() {
    let cell = Cell::new();
    let backup = golden("version-1.backup");
    let run = cell.run(&["restore", backup.to_str().unwrap(), "--data", "bdisk-data"]);
    assert!(run.text().starts_with("restored 3 keys"));
    assert_serves_the_database(cell);
}

#[test]
fn newer_versions_are_refused() {
    let cell = cell_with_data();
    let path = cell.path("bdisk-data/keyring.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("version = 1", "version = 99"))
        .unwrap();
    cell.run(&cell.serve_args(&[])).refused(&["keyring.toml", "version 99", "upgrade"]);

    let mut backup = fs::read(golden("version-1.backup")).unwrap();
    backup["bdisk backup\n".len() + 3] = 99;
    fs::write(cell.path("b"), backup).unwrap();
    cell.run(&["restore", "b", "--data", "new"]).refused(&["version 99", "upgrade"]);
}

#[test]
fn a_replica_file_of_version_1_is_read_and_carried_on() {
    let mut cell = cell_with_data();
    fs::copy(golden("version-1.replica"), cell.path("replica")).unwrap();
    let args = ["agent", "--json", "--replica-file", "replica", "--max-age", "none"];
    let keys_while_away = |cell: &mut Cell| {
        cell.stop("TERM");
        cell.spawn(&args).row()["keys"].clone()
    };
    cell.serve(&[]);
    assert_eq!(keys_while_away(&mut cell), 3);

    cell.serve(&[]);
    let agent = cell.spawn(&args);
    cell.put(&["added", "1"]);
    until(|| fs::read(cell.path("replica")).unwrap().windows(5).any(|w| w == b"added"));
    drop(agent);
    assert_eq!(keys_while_away(&mut cell), 4);
}

#[test]
fn a_replica_file_from_before_a_restore_is_removed_before_the_new_copy_is_whole() {
    let mut cell = Cell::new();
    let backup = golden("version-1.backup");
    cell.run(&["restore", backup.to_str().unwrap(), "--data", "bdisk-data"]).text();
    // No page comes round again while the test runs.
    fs::write(cell.path("slow.toml"), "min_cycle = '1h'").unwrap();
    cell.serve(&["--schedule", "slow.toml"]);
    until(|| cell.status()["cycles"] == 1);
    for max_age in ["none", "2m"] {
        fs::copy(golden("version-1.replica"), cell.path("replica")).unwrap();
        let _agent = cell.spawn(&[
            "agent",
            "--listen-only",
            "--replica-file",
            "replica",
            "--max-age",
            max_age,
        ]);
        until(|| !cell.path("replica").exists());
    }
}
