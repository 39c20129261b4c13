//! `bdisk watch`.

use serde_json::{Value, json};

use crate::harness::{Cell, Process};

/// The next row that is not about staleness, which a slow machine may cause at any time.
#[track_caller]
pub(crate) fn changes(watch: &mut Process) -> Value {
    loop {
        if let Some(changes) = watch.row().get("changes") {
            return changes.clone();
        }
    }
}

#[test]
fn prints_the_state_and_then_each_transaction_on_its_prefix() {
    let cell = Cell::start();
    cell.put(&["a/1", "x", "b", "x"]);
    let mut watch = cell.spawn(&["watch", "a/", "--max-age", "none"]);
    assert_eq!([watch.line(), watch.line()], ["put\ta/1\tx", ""]);
    cell.put(&["b", "y"]);
    cell.put(&["a/3", "z", "b", "z", "a/2", "z"]);
    cell.run(&["del", "a/1"]).text();
    let lines = [(); 5].map(|()| watch.line());
    assert_eq!(lines, ["put\ta/2\tz", "put\ta/3\tz", "", "del\ta/1", ""]);
    assert_eq!(watch.stop("INT").text(), "");
}

#[test]
fn shows_every_batch_of_an_import_as_one_row() {
    let cell = Cell::start();
    let mut watch = cell.spawn(&["watch", "--json", "--listen-only"]);
    assert_eq!(changes(&mut watch), json!([]));

    let (months, ports) = (0..60, 10..40);
    let rows =
        ports.clone().flat_map(|port| months.clone().rev().map(move |m| format!("{port},{m}\n")));
    let args = ["import", "-", "--value", "month", "--batch-by", "month"];
    cell.feed(&args, format!("port,month\n{}", rows.collect::<String>())).text();
    for month in months {
        let pair = |port: u8| json!({"key": port.to_string(), "value": month.to_string()});
        assert_eq!(changes(&mut watch), ports.clone().map(pair).collect::<Value>());
    }
}

#[test]
fn says_stale_while_the_server_is_dead_and_then_carries_on() {
    let mut cell = Cell::start();
    cell.put(&["a", "1"]);
    let mut watch = cell.spawn(&["watch", "--json", "--max-age", "2s"]);
    assert_eq!(changes(&mut watch), json!([{"key": "a", "value": "1"}]));
    cell.stop("KILL");
    assert_eq!(watch.row(), json!({"stale": true}));
    cell.serve(&[]);
    assert_eq!(watch.row(), json!({"stale": false}));
    cell.run(&["del", "a"]).text();
    assert_eq!(changes(&mut watch), json!([{"key": "a", "value": null}]));
}
