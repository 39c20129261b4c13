//! The experiments of `bdisk sim` as a script sees them.

use crate::harness::{Run, bdisk};

fn sim(line: &str, more: &[&str]) -> Run {
    let words = "sim".split(' ').chain(line.split(' ')).chain(more.iter().copied());
    bdisk(&[], &words.chain(["--runs", "2", "--transactions", "10"]).collect::<Vec<_>>())
}

#[test]
fn rows_name_their_parameters_and_measures() {
    for (line, count, fields) in [
        ("pvto", 4 * 4 * 2, "protocol server_gap kind restarts miss_rate miss_rate_ci95"),
        ("certifiers --committed 20", 7 * 3, "certifier writes committed abort_ratio"),
        ("dependency --sweep clients --clients 2", 3, "workload window clients aborts_per_50"),
        ("mvt --sweep speculative --mpl 2,3", 2 * 2, "model mpl write_probability abort_ratio"),
    ] {
        let rows = sim(line, &["--json"]).rows();
        assert_eq!(rows.len(), count, "{line}");
        assert!(fields.split(' ').all(|field| rows[0].get(field).is_some()), "{}", rows[0]);
    }
}

#[test]
fn prints_a_table_and_writes_charts() {
    let dir = tempfile::tempdir().unwrap();
    let charts = dir.path().join("charts");
    let run = sim("compare --keys 20 --svg", &[charts.to_str().unwrap()]);
    assert!(run.text().contains("uplink_bytes") && run.text().contains("pvto"), "{}", run.text());
    let chart = std::fs::read_to_string(charts.join("compare-update_aborts.svg")).unwrap();
    assert!(chart.starts_with("<svg "), "{chart}");
}

#[test]
fn refuses_parameters_outside_the_model() {
    sim("pvto --write-probability 1.5", &[]).refused(&["--write-probability", "0 to 1"]);
    sim("certifiers --writes 7", &[]).refused(&["--writes", "0..=6"]);
}
