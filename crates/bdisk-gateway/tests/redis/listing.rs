//! SCAN.

use std::collections::BTreeSet;

use crate::harness::{Cell, Client};

#[test]
fn a_scan_over_several_connections_returns_every_key_that_stays() {
    let cell = Cell::start();
    let stay: BTreeSet<_> = (0..200).map(|n| format!("k/{n}")).collect();
    for gateway in [cell.mirror(), cell.gateway(cell.agent(), |_| {})] {
        let pairs: String = stay.iter().map(|key| format!(" {key} 1 {key}/gone 1")).collect();
        Client::of(&gateway).script(&format!("MSET{pairs} l 1 => +OK"));
        let (mut cursor, mut seen, mut calls) = ("0".to_owned(), BTreeSet::new(), 0);
        while calls == 0 || cursor != "0" {
            let mut client = Client::of(&gateway);
            let reply = client.ask(&format!("SCAN {cursor} MATCH k/* COUNT 25"));
            let mut words = reply.split(['*', '[', ']', ' ']).filter(|word| !word.is_empty());
            cursor = words.next().unwrap().parse::<u64>().unwrap().to_string();
            let (gone, kept): (Vec<_>, Vec<_>) = words.partition(|key| key.ends_with("gone"));
            client.ask(&format!("DEL k/99/gone {}", gone.join(" ")));
            seen.extend(kept.into_iter().map(String::from));
            calls += 1;
        }
        assert_eq!((&seen, calls), (&stay, 16));
    }
}

#[test]
fn options_are_checked_and_an_unknown_cursor_starts_again() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    Client::of(&gateway).script(
        "MSET a 1 b 1 => +OK
        SCAN 18446744073709551615 => *[0 *[a b]]
        SCAN 0 TYPE hash => *[0 *[]]
        SCAN x => -ERR invalid cursor
        SCAN 0 COUNT 0 => -ERR syntax error
        SCAN 0 MATCH => -ERR syntax error",
    );
}
