//! What was acknowledged survives a crash and a full disk.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use crate::harness::{Cell, Process, until};
use crate::watch::changes;

fn keys(cell: &Cell) -> BTreeSet<String> {
    cell.read(&["export"]).rows().iter().map(|row| row["key"].as_str().unwrap().into()).collect()
}

#[test]
fn kill_9_under_load_loses_nothing_and_agents_carry_on() {
    static COMMITS: AtomicUsize = AtomicUsize::new(0);
    static DONE: AtomicBool = AtomicBool::new(false);

    let mut cell = Cell::start();
    let mut watch = cell.spawn(&["watch", "--json", "--listen-only"]);
    let writers = [0, 1, 2].map(|writer| {
        let mut shell = cell.spawn(&["shell", "--json", "--timeout", "2m"]);
        std::thread::spawn(move || {
            let keys = (0..).map(|n| format!("{writer}/{n}")).take_while(|_| !DONE.load(Relaxed));
            let put = |key: &String| {
                assert_eq!(shell.ask(&format!("put {key} x")), json!({"ok": true}));
                COMMITS.fetch_add(1, Relaxed);
            };
            keys.inspect(put).collect::<Vec<_>>()
        })
    });
    for _ in 0..3 {
        let goal = COMMITS.load(Relaxed) + 60;
        until(|| COMMITS.load(Relaxed) >= goal);
        cell.stop("KILL");
        cell.serve(&[]);
    }
    DONE.store(true, Relaxed);
    let acknowledged: BTreeSet<_> = writers.into_iter().flat_map(|w| w.join().unwrap()).collect();
    assert_eq!(keys(&cell), acknowledged);
    assert_eq!(cell.status()["report"], acknowledged.len(), "each commit is applied once");

    let mut seen = BTreeSet::new();
    while seen != acknowledged {
        for change in changes(&mut watch).as_array().unwrap() {
            assert!(seen.insert(change["key"].as_str().unwrap().to_owned()));
        }
    }
}

#[test]
fn a_full_disk_stops_commits_clearly_and_loses_none() {
    let mut cell = Cell::start();
    cell.stop("TERM").text();
    // The store makes its journal large at the start, and on opening it again cuts it to what it holds. From then
    // on a limit on the size of files fails writes as a full disk does.
    let mut limited = Command::new("sh");
    limited.args([
        "-c",
        r#"trap '' XFSZ; ulimit -f 200; exec "$@""#,
        "sh",
        env!("CARGO_BIN_EXE_bdisk"),
    ]);
    limited.args(cell.serve_args(&[])).current_dir(cell.path("."));
    cell.adopt(Process::spawn(limited.stdout(Stdio::piped()).stderr(Stdio::piped())));

    let mut shell = cell.spawn(&["shell", "--json"]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut put = |key: &str| {
        let value: String = (0..8000).map(|_| random.alphanumeric()).collect();
        shell.ask(&format!("put {key} {value}"))
    };
    let attempts = (0..1000).map(|n| n.to_string());
    let acknowledged: BTreeSet<_> = attempts.take_while(|key| put(key)["ok"] == true).collect();
    assert!((1..1000).contains(&acknowledged.len()));
    cell.server().logs("cannot write to its store");
    assert_eq!(put("late")["error"], "denied");
    cell.run(&["put", "late", "x"]).failed(&["takes no commits", "restart"]);
    assert!(cell.status()["store_error"].is_string());
    assert_eq!(keys(&cell), acknowledged, "reads go on");

    cell.stop("TERM");
    cell.serve(&[]);
    let kept = keys(&cell);
    assert!(kept.is_superset(&acknowledged) && !kept.contains("late"));
    assert_eq!(put("mended")["ok"], true);
}
