//! What a script can do, and where it is stopped.

use std::rc::Rc;

use bdisk_wire::offline::{Cause, Failure, Script, Step};

use super::*;

fn run(text: &str) -> Result<Ran, Failure> {
    let rows = [("a/1", &b"1"[..]), ("a/2", br#"{"n":2}"#), ("raw", b"\xff")];
    let rows: Rows = rows.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
    let run = Script { text: text.into(), first_line: None };
    let mut execution = Execution::new(Rc::new(rows));
    execution.run(Step { name: "s".into(), params: "{}".into(), run, ..Step::default() })?;
    Ok(execution.finish()?.0.remove(0))
}

#[test]
fn a_script_sees_its_own_writes_and_they_are_no_reads() {
    let script = r#"
        put("a/3", #{ n: 3 }); delete("a/1");
        let sum = 0;
        for row in scan("a/") { sum += parse_json(row.value).n }
        [sum, get("a/1"), get("a/3")]
    "#;
    let ran = run(script).unwrap();
    assert_eq!(ran.result, r#"[5,null,"{\"n\":3}"]"#);
    assert_eq!((ran.reads.len(), ran.writes.len()), (1, 2));
}

#[test]
fn a_throw_aborts_with_its_line() {
    let failure = run("fn no() {\nthrow \"sold out\" }\nno()").unwrap_err();
    assert_eq!(failure.cause, Cause::Aborted);
    assert_eq!(failure.message, "step \"s\", line 2 of its script: sold out");
}

#[test]
fn nothing_outside_the_database_can_be_reached() {
    for script in
        ["timestamp()", "sleep(1)", "import \"x\"", "eval(\"1\")", "Fn(\"get\")", "|| 1", "blob(1)"]
    {
        assert_eq!(run(script).unwrap_err().cause, Cause::Invalid, "{script}");
    }
}

#[test]
fn every_limit_stops_a_script_with_its_cause() {
    let large = r#"let s = "x"; for i in 0..20 { s += s }"#;
    let nested = format!("{}1{}", "(".repeat(200), ")".repeat(200));
    let deepest = format!("fn f(n) {{ {}f(n){} }} f(0)", "[".repeat(3), "]".repeat(3));
    for (script, cause) in [
        ("try { loop {} } catch { 1 }", "operations"),
        ("fn f(n) { f(n + 1) } f(0)", "depth limit"),
        (&deepest, "depth limit"),
        (&nested, "complexity"),
        ("let a = []; loop { a = [a] }", "nested"),
        (r#"let s = "x"; loop { s += s }"#, "memory limit"),
        ("let a = [0]; loop { a += a }", "memory limit"),
        (&format!(r#"{large} s.replace("x", s)"#), "memory limit"),
        (&format!("{large} let m = #{{}}; for i in 0..9999 {{ m[s + i] = 1 }}"), "name in a map"),
        (&format!("{large} loop {{ s.len() }}"), "256 MiB"),
        (&format!("{large} for i in 0..99 {{ put(`${{i}}`, s) }}"), "16 MiB"),
        (&format!("{large} s"), "16 KiB"),
        (r#"try { get("raw") } catch { 1 }"#, "UTF-8"),
        (r#"parse_int(get("none"))"#, "absent"),
        ("0.0 / 0.0", "JSON"),
    ] {
        let failure = run(script).unwrap_err();
        assert!(failure.message.contains(cause), "{script}: {}", failure.message);
    }
}
