//! `bdisk check` as a script sees it.

use std::process::Command;

use serde_json::{Value, json};

const FIRST: &str = r#"{"type":"ok","process":0,"value":[["r","x",[]],["append","y",1]]}"#;
const SKEWED: &str = r#"{"type":"ok","process":1,"value":[["r","y",[]],["append","x",1]]}"#;

/// The exit status, standard output and standard error.
fn check(lines: &[&str], flags: &[&str]) -> (i32, String, String) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("history.jsonl");
    std::fs::write(&path, lines.join("\n")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bdisk"));
    let output = command.arg("check").arg(path).args(flags).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn passes_a_serializable_history() {
    let (status, stdout, _) = check(&[FIRST], &[]);
    assert_eq!((status, stdout.as_str()), (0, "serializable: 1 committed, 0 failed, 0 unknown\n"));
}

#[test]
fn fails_on_write_skew_and_prints_the_cycle() {
    let (status, stdout, _) = check(&[FIRST, SKEWED], &[]);
    assert_eq!(status, 1);
    assert!(stdout.starts_with("G2: write skew, in the cycle T1 -> T2 -> T1\n"), "{stdout}");

    let (status, stdout, _) = check(&[FIRST, SKEWED], &["--json"]);
    let rows: Vec<Value> = stdout.lines().map(|row| serde_json::from_str(row).unwrap()).collect();
    assert_eq!((status, rows.len()), (1, 2));
    assert_eq!((&rows[0]["anomaly"], &rows[0]["lines"]), (&json!("G2"), &json!([1, 2])));
    assert_eq!(rows[0]["cycle"][1]["relation"], "rw");
    assert_eq!(rows[1]["serializable"], false);
}

#[test]
fn refuses_a_malformed_or_empty_file() {
    for (lines, words) in [(&[FIRST, "{"][..], "history.jsonl, line 2: "), (&[], "no transactions")]
    {
        let (status, stdout, stderr) = check(lines, &[]);
        assert_eq!((status, stdout.as_str()), (2, ""));
        assert!(stderr.contains(words), "{stderr}");
    }
}
