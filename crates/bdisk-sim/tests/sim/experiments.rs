//! The claims of the papers that hold here, each on a small seeded run.

use bdisk_sim::experiments::{Effort, Table, certifiers, compare, dependency, mvt, pvto};
use bdisk_txn::Protocol;
use serde_json::{Value, json};

fn effort(transactions: u32) -> Effort {
    Effort { runs: 2, transactions: Some(transactions), seed: 1 }
}

/// A measure of the one row that has these labels.
fn measure(table: &Table, labels: Value, name: &str) -> f64 {
    let rows = table.rows().iter().map(|row| serde_json::to_value(row).unwrap());
    let labels = labels.as_object().unwrap();
    let rows: Vec<_> = rows.filter(|row| labels.iter().all(|(k, v)| row[k] == *v)).collect();
    assert_eq!(rows.len(), 1, "{labels:?} in\n{table}");
    rows[0][name].as_f64().unwrap()
}

#[test]
fn timestamp_ordering_saves_restarts_and_partial_validation_saves_time() {
    let table = pvto::run(&pvto::Grid::baseline(), effort(120));
    let of =
        |protocol, kind, name| measure(&table, json!({"protocol": protocol, "kind": kind}), name);
    let reader = |protocol, name| of(protocol, "read-only", name);
    for (with, without) in [("to", "occ"), ("pvto", "pv")] {
        assert!(reader(with, "restarts") < reader(without, "restarts") / 4.0, "{table}");
    }
    assert!(reader("pvto", "miss_rate") < reader("occ", "miss_rate"), "{table}");
    assert!(reader("pv", "response_s") < reader("occ", "response_s"), "{table}");
    assert!(of("pvto", "update", "response_s") < of("occ", "update", "response_s"), "{table}");
    assert_eq!([reader("occ", "early_aborts"), reader("to", "early_aborts")], [0.0; 2]);
    assert!(of("pvto", "update", "early_aborts") > 0.0, "{table}");
}

#[test]
fn the_graph_beats_the_sequence_only_between_the_extremes() {
    let grid = certifiers::Grid { committed: vec![200], writes: vec![0, 2, 6] };
    let table = certifiers::run(&grid, effort(150));
    let ratios = |writes| {
        ["sq", "sg", "hybrid"].map(|name| {
            measure(&table, json!({"certifier": name, "writes": writes}), "abort_ratio")
        })
    };
    assert_eq!(ratios(0), [0.0; 3]);
    let [sq, sg, hybrid] = ratios(2);
    assert!(sq > sg && sg == hybrid, "{table}");
    let [sq, sg, hybrid] = ratios(6);
    assert!(sq == sg && sg == hybrid && sq > 0.8, "{table}");
}

#[test]
fn private_data_runs_fastest_and_aborts_less_with_longer_lists() {
    let grid = dependency::Grid { windows: vec![2, 40], clients: vec![9] };
    let table = dependency::run(&grid, effort(250));
    let of = |workload, window, name| {
        measure(&table, json!({"workload": workload, "window": window}), name)
    };
    assert!(of("W1", 40, "aborts_per_50") < of("W1", 2, "aborts_per_50"), "{table}");
    for other in ["W2", "W3"] {
        assert!(of("W1", 40, "commits_per_s") > of(other, 40, "commits_per_s"), "{table}");
        assert!(of("W1", 40, "wait_ms") < of(other, 40, "wait_ms"), "{table}");
    }
    assert!(of("W1", 40, "local_share") > 0.7, "{table}");
}

#[test]
fn mvt_readers_never_wait_and_writers_slow_down_with_load() {
    let (levels, write_probabilities) = (vec![5, 15], vec![0.0, 0.5]);
    let grid = mvt::Grid { levels, write_probabilities, ..mvt::Grid::speculative() };
    let table = mvt::run(&grid, effort(200));
    let of = |model, writes: f64, mpl, name| {
        measure(&table, json!({"model": model, "write_probability": writes, "mpl": mpl}), name)
    };
    assert_eq!([of("mvt", 0.0, 15, "abort_ratio"), of("mvt", 0.0, 15, "blocks_per_s")], [0.0; 2]);
    assert!(of("mvt", 0.0, 15, "commits_per_s") > of("mvt", 0.5, 15, "commits_per_s"), "{table}");
    for model in ["mvt", "speculative"] {
        assert!(of(model, 0.5, 15, "response_s") > of(model, 0.5, 5, "response_s"), "{table}");
        assert!(of(model, 0.5, 15, "blocks_per_s") > of(model, 0.5, 5, "blocks_per_s"), "{table}");
    }
}

#[test]
fn blind_writes_answer_sooner() {
    let [read_first, blind] = [false, true].map(|blind| {
        let (levels, write_probabilities) = (vec![5], vec![0.75]);
        let grid = mvt::Grid { levels, write_probabilities, blind, ..mvt::Grid::blind() };
        measure(&mvt::run(&grid, effort(200)), json!({}), "response_s")
    });
    assert!(blind < read_first, "{blind} s against {read_first} s");
}

#[test]
fn snapshots_never_abort_under_any_protocol() {
    let grid = compare::Grid { keys: vec![20], ..compare::Grid::default() };
    let table = compare::run(&grid, effort(40));
    for protocol in Protocol::ALL {
        let of = |name| measure(&table, json!({"protocol": protocol.name()}), name);
        assert_eq!(of("read_aborts"), 0.0, "{table}");
        assert!(of("update_aborts") > 0.0 && of("uplink_bytes") > 64.0, "{table}");
    }
}

#[test]
fn a_seed_decides_the_table_and_each_measure_gets_a_chart() {
    let run = || pvto::run(&pvto::Grid::load(), effort(15));
    let table = run();
    assert_eq!(table.to_string(), run().to_string());
    let charts = table.charts();
    assert_eq!(charts.len(), 2 * 5);
    assert_eq!(charts[0].file_name(), "pvto-restarts-read-only.svg");
    let svg = charts[0].to_string();
    assert_eq!(svg.matches("<circle").count(), 4 * 4, "{svg}");
    let has_text = |text| svg.contains(&format!(">\n{text}\n</text>"));
    assert!(has_text("server_gap") && has_text("occ") && !svg.contains("NaN"), "{svg}");
}
