//! `bdisk schedule show` and `bdisk schedule plan`.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::harness::{Run, bdisk};

const SCHEDULE: &str = "rate = '2 Mbit'\n[[disk]]\nname = 'hot'\nspeed = 2\nkeys = ['a']\n";
const WEIGHTS: &str = "key,weight\na,8\nb,1\nc,1\n";

fn show(schedule: &str, weights: &str, args: &[&str]) -> Run {
    let files = [("w.txt", weights.as_bytes()), ("s.toml", schedule.as_bytes())];
    bdisk(&files, &[&["schedule", "show", "s.toml"], args].concat())
}

fn analyse(schedule: &str, weights: &str) -> Value {
    let [row] =
        show(schedule, weights, &["--weights", "w.txt", "--json"]).rows().try_into().unwrap();
    row
}

fn plan(weights: &str) -> Run {
    bdisk(&[("w.txt", weights.as_bytes())], &["schedule", "plan", "w.txt"])
}

#[track_caller]
fn assert_near(figure: &Value, expected: f64) {
    assert!((figure.as_f64().unwrap() / expected - 1.0).abs() < 1e-9, "{figure} for {expected}");
}

#[test]
fn show_gives_the_program_and_its_waits() {
    let row = analyse(SCHEDULE, WEIGHTS);
    assert_eq!(row["program"], json!(["a", "b", "a", "c"]));
    assert_near(&row["mean_wait"], 0.8 * 1.0 + 0.2 * 2.0);
    assert_near(&row["flat_wait"], 1.5);
    assert_near(&row["lower_bound"], (0.8f64.sqrt() + 2.0 * 0.1f64.sqrt()).powi(2) / 2.0);
    assert_eq!((&row["rate_bps"], &row["disks"][1]["keys"]), (&json!(2_000_000), &json!(2)));
}

#[test]
fn show_draws_the_cycle() {
    let run = show(SCHEDULE, WEIGHTS, &["--weights", "-"]);
    let lane = |letter| run.text().lines().find(|line| line.starts_with(&format!("{letter}  ●")));
    assert_eq!(['A', 'B'].map(|letter| lane(letter).unwrap().matches('●').count()), [2, 1]);
    for phrase in ["2mbit", "key `a`", "everything else", "ABAB", "1.20", "lower bound"] {
        assert!(run.text().contains(phrase), "{phrase} in {}", run.text());
    }
}

#[test]
fn show_needs_no_weights() {
    let row = &show(SCHEDULE, "", &["--json"]).rows()[0];
    assert_eq!((&row["disks"][0]["speed"], row.get("program")), (&json!(2), None));
    assert!(show("", "", &[]).text().contains("100mbit"));
}

#[test]
fn a_planned_program_waits_close_to_the_bound() {
    let reads: HashMap<_, _> = (1..=500).map(|n| (format!("k{n}"), 1.0 / f64::from(n))).collect();
    let rows: String = reads.iter().map(|(key, weight)| format!("{key},{weight}\n")).collect();
    let weights = format!("key,weight\n{rows}");
    let row = analyse(plan(&weights).text(), &weights);

    let program = row["program"].as_array().unwrap();
    let (cycle, total) = (program.len(), reads.values().sum::<f64>());
    let mut last_aired = HashMap::new();
    let mut wait = 0.0;
    // The first pass only finds where each key last aired.
    for (slot, key) in program.iter().chain(program).map(|key| key.as_str().unwrap()).enumerate() {
        if let Some(last) = last_aired.insert(key, slot).filter(|_| slot >= cycle) {
            wait += reads[key] / total * (slot - last).pow(2) as f64 / (2 * cycle) as f64;
        }
    }
    assert_eq!(last_aired.len(), reads.len());
    assert_near(&row["mean_wait"], wait);
    assert!(wait <= 1.05 * row["lower_bound"].as_f64().unwrap());
}

#[test]
fn weights_in_other_forms_give_the_same_result() {
    let expected = analyse(SCHEDULE, WEIGHTS);
    for weights in [
        "\u{feff}Reads in May\r\n\r\nWeight ;KEY\r\n1;c\r\n8.0E+00;a\r\n1;b\r\n10;Total\r\n",
        "page\thits\na\t5\nb\t1\na\t3\nc\t1",
        r#"[{"key":"a","weight":8},{"key":"b","weight":"1"},{"key_base64":"Yw==","weight":1}]"#,
    ] {
        assert_eq!(analyse(SCHEDULE, weights), expected, "{weights}");
    }
}

#[test]
fn a_key_that_only_looks_like_another_is_pointed_out() {
    assert!(plan("key,weight\ncafe\u{301},1\n").stderr.contains("accents"));
}

#[test]
fn sizes_weigh_on_the_air() {
    let row = analyse(SCHEDULE, "key,weight,size\na,8,1KiB\nb,1,10\nc,1,1E+01\n");
    assert!(row["disks"][0]["air_share"].as_f64().unwrap() > 0.95);
    assert!(row["in_bytes"]["cycle"].as_f64().unwrap() > 2048.0);
}

#[test]
fn bad_files_are_refused_with_their_line() {
    for weight in ["-1", "NaN", "inf", "", "many", "\"1,234\""] {
        plan(&format!("key,weight\na,1\nb,{weight}\n")).refused(&["w.txt, line 3", "the weight"]);
    }
    for size in ["-1", "2MiB", "1.200", "NaN"] {
        plan(&format!("key,weight,size\na,1,{size}\n")).refused(&["line 2", "the size"]);
    }
    for nothing_read in ["", "key,weight\n", "key,weight\na,0\n"] {
        plan(nothing_read).refused(&["w.txt", "above 0"]);
    }
    plan("key,size\na,100\n").refused(&["line 1", "`weight`"]);
    show("\nraet = '1mbit'", "", &[]).refused(&["s.toml, line 2", "`rate`"]);
}
