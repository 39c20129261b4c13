//! The directory of a workspace, and the file of a transaction.

use std::fs;
use std::path::Path;

use bdisk_agent::ErrorKind;
use bdisk_offline::State::{Committed, Open, Refused, Tentative};
use bdisk_offline::{LeaseMode, Transaction, Workspace};
use tempfile::TempDir;

use crate::harness::{Shop, of, says, sell, states};

/// A copy of a workspace that the first release wrote.
fn golden() -> TempDir {
    let (from, to) = (Path::new("tests/golden/version-1"), tempfile::tempdir().unwrap());
    for name in ["hoard", "queue"] {
        fs::copy(from.join(name), to.path().join(name)).unwrap();
    }
    to
}

#[test]
fn a_workspace_of_version_1_opens_and_carries_on() {
    let dir = golden();
    let mut workspace = Workspace::open(&dir).unwrap();
    let status = workspace.status();
    assert_eq!(states(&status.transactions), [Committed, Refused, Tentative, Open]);
    assert_eq!(status.transactions[3].leases[0].mode, LeaseMode::Write);
    assert_eq!(workspace.get("price").unwrap().unwrap(), b"102");
    assert_eq!(workspace.run(of([sell(1)])).unwrap().steps[0].result, "7");
}

#[test]
fn one_process_has_a_workspace_at_a_time() {
    let dir = golden();
    let _first = Workspace::open(&dir).unwrap();
    assert_eq!(Workspace::open(&dir).unwrap_err().kind(), ErrorKind::Storage);
}

#[test]
fn a_write_that_was_cut_off_is_cleared_away() {
    let dir = golden();
    fs::write(dir.path().join(".0123.tmp"), "half a queue").unwrap();
    assert_eq!(Workspace::open(&dir).unwrap().status().transactions.len(), 4);
    assert!(!dir.path().join(".0123.tmp").exists());
}

#[test]
fn damage_a_newer_version_and_a_foreign_directory_are_refused() {
    for (offset, cause) in [(19, "version 3"), (60, "damaged"), (0, "damaged")] {
        let dir = golden();
        let mut bytes = fs::read(dir.path().join("queue")).unwrap();
        bytes[offset] ^= 2;
        fs::write(dir.path().join("queue"), bytes).unwrap();
        says(Workspace::open(&dir).unwrap_err(), &["queue", cause]);
    }
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("notes"), "").unwrap();
    says(Workspace::open(&dir).unwrap_err(), &["not a workspace"]);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[test]
fn errors_in_a_file_say_where() {
    let dir = tempfile::tempdir().unwrap();
    let mut workspace = Workspace::open(&dir).unwrap();
    let step = "[[step]]\nname = 's'\n";
    for (text, phrases) in [
        (
            format!("{step}run = '''\r\n1;\r\nlet = 2;\r\n'''"),
            ["line 2 of its script", "line 5 of the file"],
        ),
        (format!("{step}run = '1'\naccept = 'reslt'"), ["criterion (line 4 of the file)", "reslt"]),
        (format!("{step}run = '1'\nacept = ''"), ["line 4", "`accept`"]),
        (format!("{step}run = '1'\nafter = ['t']"), ["step \"s\"", "no such step"]),
        (format!("{step}run = '1'\nafter = ['s']"), ["step \"s\"", "circle"]),
        (format!("{step}run = '1'\n{step}run = '2'"), ["step \"s\"", "another step"]),
        ("[[lease]]\nmode = 'read'\nfor = '1m'".into(), ["line 1", "`key` or `prefix`"]),
        ("[[lease]]\nkey = 'k'\nmode = 'read'\nfor = '1m'".into(), ["stay open", "--open"]),
        ("drop = ['s']".into(), ["no earlier stage", "\"s\""]),
        (String::new(), ["no steps", "[[step]]"]),
    ] {
        let error = text.parse::<Transaction>().and_then(|txn| workspace.run(txn)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
        says(error, &phrases);
    }
    assert_eq!(workspace.status().transactions, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listener_hoards_one_snapshot_of_many_prefixes_that_keep_changing() {
    let shop = Shop::open(&[]).await;
    // More than one transaction keeps loaded, in a cycle that is longer than a second.
    let prefixes: Vec<_> = (0..70).map(|n| format!("{n:02}/")).collect();
    let write_all = async |name: &str, value: String| {
        let mut txn = shop.office.begin();
        prefixes.iter().for_each(|prefix| txn.put(format!("{prefix}{name}"), &value));
        txn.commit().await.unwrap();
    };
    write_all("ballast", "x".repeat(4000)).await;
    write_all("round", 0.to_string()).await;
    let keep_writing = async {
        let mut turns = tokio::time::interval(std::time::Duration::from_millis(100));
        for round in 1_u64.. {
            turns.tick().await;
            write_all("round", round.to_string()).await;
        }
    };

    let listener = shop.builder().listen_only().connect().await.unwrap();
    let mut workspace = Workspace::open(shop.path("w")).unwrap();
    tokio::select! {
        hoarded = workspace.hoard(&listener, &prefixes) => hoarded.unwrap(),
        () = keep_writing => unreachable!(),
    }
    assert_eq!(workspace.status().keys, 140);
    assert_eq!(workspace.get("00/round").unwrap(), workspace.get("69/round").unwrap());
}
