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
    for script in [
        "timestamp()",
        "sleep(1)",
        "import \"x\"",
        "eval(\"1\")",
        "Fn(\"get\")",
        "|| 1",
        "blob(1)",
        "fn f() {} let p = f; 1",
    ] {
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
        (&format!(r#"{large} s.split("")"#), "memory limit"),
        (&format!("{large} s.to_chars()"), "memory limit"),
        (&format!("{large} for i in 0..99 {{ s{} }}", r#" + "" - "y""#.repeat(9)), "256 MiB"),
        (&format!("{large} for i in 0..99 {{ s{} }}", ".to_upper()".repeat(9)), "256 MiB"),
        (r#"let s = "{},"; for i in 0..18 { s += s } parse_json("[" + s)"#, "memory limit"),
        ("for i in 0..99999 { get(`${i}`) }", "10,000 keys"),
        (r#"for i in 0..9999 { delete(`b/${i}`) } loop { scan("b/") }"#, "4,000,000 keys"),
        ("0.0 / 0.0", "JSON"),
        (&format!("{large} for c in s {{}}"), "operations"),
        (&format!("{large} loop {{ for c in s {{ break }} }}"), "256 MiB"),
        ("for i in range(0, 1 << 60, 2) {}", "operations"),
        ("for x in range(1e30, 1e31, 1.0) {}", "operations"),
        ("range(0, 1, 0)", "zero"),
        ("let m = #{}; loop { m.set(\"m\", m) }", "nested"),
    ] {
        let failure = run(script).unwrap_err();
        assert!(failure.message.contains(cause), "{script}: {}", failure.message);
    }
}

#[test]
fn no_function_loops_or_calls_back_where_the_limits_cannot_see() {
    for script in [
        r#"let s = ""; s.pad(1, "")"#,
        "let a = []; a.pad(9999, 1)",
        r#"[1].map("to_string")"#,
        r#"[1].filter("is_odd")"#,
        r#"[1].reduce("max")"#,
        r#"[1].zip([2], "max")"#,
        r#"let a = [2, 1]; a.sort("max")"#,
        r#""x".to_blob()"#,
        "1.bits()",
    ] {
        let failure = run(script).unwrap_err();
        assert!(failure.message.contains("no function"), "{script}: {}", failure.message);
    }
}

#[test]
fn the_library_means_what_rhai_means() {
    for (script, result) in [
        (
            r#"["a" + 1, 1.0 + "a", "a" + "b" + 'c', "abc" - "b", `${[1]}`]"#,
            r#"["a1","1.0a","abc","ac","[1]"]"#,
        ),
        (r#"let s = " é-b "; s.trim(); s.replace('-', "+"); s += 1; s += "!"; s"#, r#""é+b1!""#),
        (r#"let s = "éab"; [s.len, s.len(), s.index_of("b"), s.index_of('x')]"#, "[3,3,2,-1]"),
        (
            r#"let s = "éab"; [s.sub_string(1), s.sub_string(-2, 1), s.to_upper()]"#,
            r#"["ab","a","ÉAB"]"#,
        ),
        (r#"["a b".split(), "a,b".split(","), "a".chars()]"#, r#"[["a","b"],["a","b"],["a"]]"#),
        (
            r#"["b" in "abc", "ab".starts_with("b"), "ab".ends_with('b'), "".is_empty]"#,
            "[true,false,true,true]",
        ),
        ("let a = [3, 1.5]; a.push(2); a += [0]; a.insert(-1, 9); a.sort(); a", "[0,1.5,2,3,9]"),
        (
            "let a = [1, 2, 3, 4]; [a.pop(), a.shift(), a.remove(7), a.remove(-1), a]",
            "[4,1,null,3,[2]]",
        ),
        (r#"let a = ["b", "a"] + ["c"]; a.sort(); a.reverse(); a.extract(1, 9)"#, r#"["b","a"]"#),
        (
            "[[1] == [1.0], [1] != [1], #{a: [()]} == #{a: [()]}, [1] == (), 2 in 0..2]",
            "[true,false,true,false,false]",
        ),
        (
            r#"[[2] in [1, [2]], get("none") == (), get("a/1") == 1, 1 < 1.5]"#,
            "[true,true,false,true]",
        ),
        (
            r#"let m = #{a: 1} + #{b: 2}; m += #{c: 3}; m.remove("a"); [m.keys(), m.values(), m.get("a")]"#,
            r#"[["b","c"],[2,3],null]"#,
        ),
        (
            r#"[#{a: 1}.to_json(), "a" in #{a: 1}, 2.5.floor().to_int(), max(1, 2), abs(-1)]"#,
            r#"["{\"a\":1}",true,2,2,1]"#,
        ),
        ("let n = 0; for (x, i) in [5, 6] { n += x * i } for i in range(0, 3) { n += i } n", "9"),
    ] {
        assert_eq!(run(script).map(|ran| ran.result), Ok(result.into()), "{script}");
    }
}

#[test]
fn ordinary_scripts_give_what_a_full_rhai_engine_gives() {
    let walks = [
        r#""aéb""#,
        r#""""#,
        "range(0, 10, 3)",
        "range(9, 0, -3)",
        "range(0, 9, -1)",
        "range(2..9, 4)",
        "range(0.0, 1.0, 0.25)",
    ];
    let walks =
        walks.map(|walk| format!("let a = []; for (x, i) in {walk} {{ a.push([x, i]) }} a"));
    let others = [
        r#"let m = #{a: 1}; [m.absent ?? 5, m.a ?? 5, m["b"] ?? m.c ?? 6]"#,
        r#"let m = #{a: #{}}; [m.b?.c, m.a?.c, m.b?["c"]]"#,
        "let m = #{a: 1}; let b = m.b; [b == (), m.a != ()]",
        r#"let n = #{}; for c in "aba" { let k = c.to_string(); n[k] = (n[k] ?? 0) + 1 } n"#,
        r#"let m = #{}; m.set("b", 3); let n = m; n.clear(); [m, n]"#,
        "let r = 1..4; let i = 1..=0; [r.start, r.end, r.is_empty, i.start, i.end, i.is_empty()]",
        r#"let s = "éabc"; [s[1], s[-1], s.get(0), s.get(-4), s.get(4), s.get(-5)]"#,
        r#"let s = "éabc"; [s.sub_string(1..3), s.sub_string(1..=9), s.sub_string(3..1)]"#,
        r#"["a=b=c".split("=", 2), "a=b".split('=', 0), 'a'.to_upper(), 'ß'.to_upper(), 'a'.to_int()]"#,
        r#"let s = "éab"; s.append(1); s.truncate(2); let t = s; t.clear(); [s, t]"#,
        "let a = [1, 2, 3]; [a.get(-1), a.get(3), a.extract(1..2), a.extract(-1..=1), a[-2]]",
        "let a = [1, 1, 2, 1]; a.dedup(); let b = a; b.truncate(1); let c = a; c.clear(); [a, b, c]",
        r#"let n = 0; do { n += 2 } until n > 4; switch n { 0..5 => "few", _ => `${n}` }"#,
    ];
    let engine = rhai::Engine::new();
    for script in walks.iter().map(String::as_str).chain(others) {
        let expected = value::to_json(engine.eval(script).unwrap()).unwrap();
        assert_eq!(run(script).map(|ran| ran.result), Ok(expected), "{script}");
    }
}

#[test]
fn a_misspelt_field_is_an_error_in_a_script_that_expects_none_to_be_absent() {
    let failure = run(r#"put("order/" + params.idd, get("a/9") ?? "0")"#).unwrap_err();
    assert!(failure.message.contains("no field idd"), "{}", failure.message);
}

#[test]
fn what_an_agent_sends_is_measured_before_it_is_parsed() {
    let first = run("1").unwrap();
    let step = Step { name: "t".into(), after: vec!["s".into()], ..first.step.clone() };
    let second = Ran { step: step.clone(), ..first.clone() };
    let (long, twice) = ("[".repeat(1 << 17), vec!["s".into(); 2]);
    for (second, cause) in [
        (Ran { result: long.clone(), ..second.clone() }, "16 KiB"),
        (Ran { tentative: long.clone(), ..second.clone() }, "16 KiB"),
        (Ran { step: Step { params: long, ..step.clone() }, ..second.clone() }, "64 KiB"),
        (Ran { step: Step { after: twice, ..step }, ..second }, "twice"),
    ] {
        let mut execution = Execution::new(Rc::new(Rows::new()));
        let failure = execution.validate([first.clone(), second]).unwrap_err();
        assert!(failure.message.contains(cause), "{}", failure.message);
    }
}

#[test]
fn the_reads_of_all_steps_together_are_bounded() {
    let run = Script { text: "for i in 0..9000 { get(`${i}`) }".into(), first_line: None };
    let step = Step { params: "{}".into(), run, ..Step::default() };
    let mut execution = Execution::new(Rc::new(Rows::new()));
    let ran = ["a", "b", "c"].map(|name| execution.run(Step { name: name.into(), ..step.clone() }));
    assert_eq!(ran.map(|ran| ran.is_ok()), [true, true, false]);
}
