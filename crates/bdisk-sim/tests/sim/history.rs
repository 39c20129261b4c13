//! The history checker, on known anomalies and against a search of every serial order.

use std::collections::BTreeMap;

use bdisk_sim::history::{self, Atom, Class, Event, Kind, Op, Verdict, check, check_json_lines};
use fastrand::Rng;

/// One transaction a `;`, each on a process of its own: `x+1` appends, and `x=12` reads `[1, 2]`.
fn events(text: &str) -> Vec<Event> {
    let op = |word: &str| {
        let mut digits = word[2..].bytes().map(|digit| i64::from(digit - b'0'));
        match word.split_at(1) {
            (key, rest) if rest.starts_with('+') => Op::append(key, digits.next().unwrap()),
            (key, _) => Op::read(key, digits),
        }
    };
    let event = |(process, text): (u64, &str)| {
        let mut words = text.split_whitespace();
        let kind = serde_json::from_value(words.next().unwrap().into()).unwrap();
        Event { kind, process, ops: words.map(op).collect() }
    };
    (0..).zip(text.split(';')).map(event).collect()
}

fn classes(verdict: &Verdict) -> Vec<Class> {
    verdict.anomalies.iter().map(|anomaly| anomaly.class).collect()
}

#[test]
fn names_each_anomaly() {
    use Class::*;
    for (history, expected) in [
        ("ok x+1 y+1; ok x+2 y+2; ok x=12 y=21", &[G0][..]),
        ("ok x+1 x+3; ok x+2; ok x=123", &[G0]),
        ("fail x+1; ok x=1", &[G1a]),
        ("ok x+1 x+2; ok x=1", &[G1b, GSingle]),
        ("ok x+1 y=1; ok y+1 x=1", &[G1c]),
        ("ok x+1 y+1; ok x=1 y=", &[GSingle]),
        ("ok x= y+1; ok y= x+1", &[G2]),
        // The read-only anomaly, and a long fork.
        ("ok x= y= x+1; ok y+1; ok x= y=1", &[G2]),
        ("ok x+1; ok y+1; ok x=1 y=; ok x= y=1", &[G2]),
        ("ok x= x+1; ok x= x+2", &[LostUpdate, G2]),
        ("ok x= x+1; ok x= x+2; ok x=2", &[LostUpdate, GSingle]),
        ("ok x+1; ok x=11", &[DuplicateElement]),
        ("ok x=7", &[GarbageElement]),
        ("ok x+1; ok x+2; ok x=12; ok x=21", &[IncompatibleOrder]),
        ("ok x+1 x=", &[Internal]),
        ("ok x=1 x+1", &[Internal]),
        ("ok x+1; ok x= x=1", &[Internal]),
        ("ok x+1 x+2; ok x=2", &[Internal]),
        // An unknown outcome is a commit once any of its appends is read.
        ("info x+1 y+1; ok x=1 y=", &[GSingle]),
        ("invoke x+1 y+1; ok x=1 y=", &[GSingle]),
        ("info x+1 y+1; ok x= y=", &[]),
        ("info x+1 y=9; fail x=9; ok x=1", &[]),
        ("fail x+1; ok x+1; fail x+1; ok x=1", &[]),
        ("ok x=; ok x=; ok x= x+1; ok x+2", &[]),
    ] {
        assert_eq!(classes(&check(&events(history)).unwrap()), expected, "{history}");
    }
}

#[test]
fn explains_every_edge_of_a_cycle() {
    let verdict = check(&events("ok x+1 z+1; ok x+2 y+1; ok y=1 z=; ok x=1 z=1; ok z=")).unwrap();
    assert_eq!(
        verdict.anomalies[0].to_string(),
        "G-single: read skew, in the cycle T1 -> T2 -> T3 -> T1
  T1 comes before T2: \"x\" was read up to T1's 1, and never with T2's 2
  T2 comes before T3: T2 appended 1 to \"y\", and T3 read it
  T3 comes before T1: T3 read \"z\" without 1, which T1 appended"
    );
}

#[test]
fn reads_what_it_writes() {
    let invoke = Event { kind: Kind::Invoke, process: 3, ops: vec![Op::pending_read(1)] };
    let ok =
        Event { kind: Kind::Ok, process: 3, ops: vec![Op::read(1, ["a"]), Op::append("y", 2)] };
    let history = [invoke, ok];
    let mut file = Vec::new();
    history::write(&history, &mut file).unwrap();
    assert_eq!(
        str::from_utf8(&file).unwrap(),
        r#"{"type":"invoke","process":3,"value":[["r",1,null]]}
{"type":"ok","process":3,"value":[["r",1,["a"]],["append","y",2]]}
"#
    );
    assert_eq!(check_json_lines(&file[..]).unwrap(), check(&history).unwrap());
}

#[test]
fn pairs_completions_with_invocations() {
    let file = r#"{"type":"invoke","process":0,"value":[["append","x",1]],"time":5}

        {"type":"invoke","process":0,"value":[["append","y",1]]}
        {"type":"fail","process":0,"value":null}
        {"type":"ok","process":1,"value":[["r","x",[1]],["r","y",[1]],["r","z",null]]}"#;
    let file = format!("\u{feff}{}", file.replace('\n', "\r\n"));
    let verdict = check_json_lines(file.as_bytes()).unwrap();
    assert_eq!((verdict.committed, verdict.failed, verdict.unknown), (1, 1, 1));
    assert_eq!(classes(&verdict), [Class::G1a]);
    assert_eq!(verdict.anomalies[0].lines, [4, 5]);
}

#[test]
fn a_malformed_line_is_named() {
    let event = |value| format!(r#"{{"type":"ok","process":0,"value":{value}}}"#);
    for (line, words) in [
        (event(r#"[["append","x",1]]"#), "also appended to \"x\" on line 1"),
        (event(r#"[["w","x",1]]"#), "`w`"),
        (event(r#"[["r","x"]]"#), "three parts"),
        (event(r#"[["r","x",[],1]]"#), "three parts"),
        (event(r#"[["r","x",[1.5]]]"#), "64-bit integer"),
        (event(r#"[["append","x",9223372036854775808]]"#), "64-bit integer"),
        (r#"{"type":"ok","process":0}"#.to_owned(), "`value`"),
        (r#"{"type":"ok","#.to_owned(), "at column 13"),
        ("[]".to_owned(), "not a JSON object"),
    ] {
        let file = format!("{}\n{line}\n", event(r#"[["append","x",1]]"#));
        let error = check_json_lines(file.as_bytes()).unwrap_err();
        assert!(error.line() == Some(2) && error.message().contains(words), "{line}: {error}");
    }
}

fn committed(ops: impl Iterator<Item = Vec<Op>>) -> Verdict {
    check(&ops.map(|ops| Event { kind: Kind::Ok, process: 0, ops }).collect::<Vec<_>>()).unwrap()
}

#[test]
fn a_very_long_cycle_needs_no_stack() {
    const LENGTH: i64 = 20_000;
    let ring = (0..LENGTH).map(|n| vec![Op::read(n, [1]), Op::append((n + 1) % LENGTH, 1)]);
    let verdict = committed(ring);
    assert_eq!(classes(&verdict), [Class::G1c]);
    assert_eq!(verdict.anomalies[0].cycle.len(), LENGTH as usize);
}

#[test]
fn many_readers_may_miss_many_writers() {
    let pairs = (0..20_000).flat_map(|n| [vec![Op::read("x", [0; 0])], vec![Op::append("x", n)]]);
    assert!(committed(pairs).is_serializable());
}

#[test]
fn a_flood_of_anomalies_is_counted_not_kept() {
    let verdict = committed((0..100).map(|n| vec![Op::read(n, [1])]));
    assert_eq!((verdict.anomalies.len(), verdict.omitted), (10, 90));
}

type State = BTreeMap<Atom, Vec<Atom>>;

/// Runs a transaction on `state`, and returns its steps with what they read there.
fn run(ops: &[Op], state: &mut State) -> Vec<Op> {
    let step = |op: &Op| match op {
        Op::Read { key, .. } => Op::read(key.clone(), state.get(key).cloned().unwrap_or_default()),
        Op::Append { key, element } => {
            state.entry(key.clone()).or_default().push(element.clone());
            op.clone()
        }
    };
    ops.iter().map(step).collect()
}

/// The definition: some order of the committed transactions, and of any unknown ones, gives the reads.
fn has_serial_order(rest: &[&Event], state: &State) -> bool {
    rest.iter().all(|event| event.kind != Kind::Ok)
        || rest.iter().enumerate().any(|(index, event)| {
            let mut state = state.clone();
            let reads_match = run(&event.ops, &mut state) == event.ops;
            let fits = event.kind == Kind::Info || event.kind == Kind::Ok && reads_match;
            fits && has_serial_order(&[&rest[..index], &rest[index + 1..]].concat(), &state)
        })
}

/// A history from a database with stale snapshots, wrong outcomes and damaged reads.
fn faulty_history(rng: &mut Rng) -> Vec<Event> {
    let mut states = vec![State::new()];
    let mut elements = 0..;
    let mut transaction = |process| {
        let op = |_| match (rng.i64(0..3), rng.bool()) {
            (key, true) => Op::pending_read(key),
            (key, false) => Op::append(key, elements.next().unwrap()),
        };
        let ops: Vec<_> = (0..4).map(op).collect();
        let ops = &ops[..rng.usize(1..=4)];
        let mut latest = states[states.len() - 1].clone();
        let mut snapshot = if rng.bool() { rng.choice(&states).unwrap() } else { &latest }.clone();
        let mut ops = run(ops, &mut snapshot);
        if let (0, Some(Op::Read { list: Some(list), .. })) = (rng.u8(..8), ops.last_mut()) {
            match rng.u8(..3) {
                0 => rng.shuffle(list),
                1 => list.retain(|_| rng.bool()),
                _ => list.push(rng.i64(0..6).into()),
            }
        }
        if rng.u8(..8) > 0 {
            run(&ops, &mut latest);
            states.push(latest);
        }
        let kind = [Kind::Fail, Kind::Info, Kind::Info].get(rng.usize(..16)).copied();
        Event { kind: kind.unwrap_or(Kind::Ok), process, ops }
    };
    (0..5).map(&mut transaction).collect()
}

#[test]
fn agrees_with_a_search_of_every_serial_order() {
    const SEEDS: u64 = 3000;
    let mut serializable = 0;
    for seed in 0..SEEDS {
        let history = faulty_history(&mut Rng::with_seed(seed));
        let verdict = check(&history).unwrap();
        let expected = has_serial_order(&history.iter().collect::<Vec<_>>(), &State::new());
        assert_eq!(verdict.is_serializable(), expected, "seed {seed}: {verdict}\n{history:?}");
        serializable += u64::from(expected);
        for cycle in verdict.anomalies.iter().map(|anomaly| &anomaly.cycle) {
            let next = cycle.iter().cycle().skip(1);
            assert!(cycle.iter().zip(next).all(|(a, b)| a.to == b.from && a.from != a.to));
        }
    }
    assert!((SEEDS / 5..SEEDS * 4 / 5).contains(&serializable), "{serializable}");
}
