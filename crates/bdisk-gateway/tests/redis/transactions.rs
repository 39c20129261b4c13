//! MULTI, WATCH, and clients that race.

use std::collections::BTreeSet;
use std::thread;

use crate::harness::{Cell, Client};

#[test]
fn a_block_goes_on_after_an_error_at_exec_but_not_after_one_in_the_queue() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    let mut client = Client::of(&gateway);
    client.script(
        "EXEC => -ERR EXEC without MULTI
        MULTI => +OK
        SET a x => +QUEUED
        INCR a => +QUEUED
        KEYS * => +QUEUED
        EXEC => *[+OK -ERR value is not an integer or out of range *[a]]
        MULTI => +OK
        DEL a => +QUEUED
        SET b 1 PX 5 => -ERR expiry...
        EXEC => -EXECABORT...
        MULTI => +OK
        DEL a => +QUEUED
        DISCARD => +OK
        MULTI => +OK
        DEL a => +QUEUED",
    );
    client.script(&format!(
        "MGET{} => -ERR the MULTI block is past the limit...
        EXEC => -EXECABORT...
        MGET a b => *[x $-1]",
        " a".repeat(99_999)
    ));
}

#[test]
fn exec_fails_exactly_if_a_watched_key_was_written_after_watch() {
    let cell = Cell::start();
    let gateways = [cell.mirror(), cell.mirror()];
    let [mut watcher, mut other] = [0, 1].map(|index| Client::of(&gateways[index]));
    for (meanwhile, reply) in [
        (&[][..], "*[+OK]"),
        (&["SET unrelated 1"], "*[+OK]"),
        (&["DEL absent", "SETNX a 2"], "*[+OK]"),
        (&["SET a 1"], "*-1"),
        (&["SET absent 1", "DEL absent"], "*-1"),
    ] {
        other.script("SET a 1 => +OK");
        watcher.script("WATCH a absent => +OK");
        meanwhile.iter().for_each(|command| _ = other.ask(command));
        watcher.script(&format!("MULTI => +OK\nSET b 1 => +QUEUED\nEXEC => {reply}"));
    }
    watcher.script(
        "WATCH a => +OK
        SET a 3 => +OK
        MULTI => +OK
        EXEC => *-1
        WATCH a => +OK
        SET a 4 => +OK
        UNWATCH => +OK
        MULTI => +OK
        EXEC => *[]",
    );
}

#[test]
fn a_write_sees_what_another_agent_has_acknowledged() {
    let cell = Cell::start();
    let gateways = [cell.mirror(), cell.mirror()];
    let [mut first, mut second] = [0, 1].map(|index| Client::of(&gateways[index]));
    for _ in 0..50 {
        first.script("SETNX lock mine => :1");
        second.script("DEL lock => :1");
    }
}

#[test]
fn every_increment_of_a_hot_key_gets_a_number_of_its_own() {
    let cell = Cell::start();
    let gateways = [cell.mirror(), cell.mirror()];
    let numbers: BTreeSet<_> = thread::scope(|scope| {
        let clients = Vec::from_iter((0..50).map(|index| {
            let mut client = Client::of(&gateways[index % 2]);
            scope.spawn(move || Vec::from_iter((0..10).map(|_| client.ask("INCR n"))))
        }));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert_eq!(numbers, (1..=500).map(|n| format!(":{n}")).collect());
}

#[test]
fn check_and_set_loses_no_update() {
    let cell = Cell::start();
    let gateways = [cell.mirror(), cell.mirror(), cell.gateway(cell.agent(), |_| {})];
    Client::of(&gateways[0]).script("MSET a 0 b 0 => +OK");
    let try_once = |client: &mut Client| {
        client.script("WATCH a b => +OK");
        let pair = client.ask("MGET a b");
        let (a, b) = pair.trim_matches(['*', '[', ']']).split_once(' ').unwrap();
        assert_eq!(a, b);
        let next = a.parse::<u32>().unwrap() + 1;
        client.script(&format!("MULTI => +OK\nMSET a {next} b {next} => +QUEUED"));
        client.ask("EXEC") != "*-1"
    };
    thread::scope(|scope| {
        for mut client in gateways.iter().map(Client::of) {
            scope.spawn(move || (0..15).for_each(|_| while !try_once(&mut client) {}));
        }
    });
    Client::of(&gateways[0]).script("INCRBY a 0 => :45");
}

#[test]
fn a_write_that_is_refused_takes_no_other_with_it() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    let mut client = Client::of(&gateway);
    let too_many: String = (0..10_001).map(|n| format!(" k{n} 1")).collect();
    ["INCR n", &format!("MSET{too_many}"), "INCR n"]
        .iter()
        .for_each(|command| client.send(command));
    assert_eq!(client.reply(), ":1");
    assert!(client.reply().contains("10,000 keys"));
    assert_eq!(client.reply(), ":2");
    client.script("DBSIZE => :1");
}

#[test]
fn under_mvt_no_read_takes_a_lock() {
    let cell = Cell::with_locks();
    let gateway = cell.mirror();
    let mut client = Client::of(&gateway);
    client.script("SET k 1 => +OK");
    let agent = cell.runtime.block_on(cell.agent().connect()).unwrap();
    let mut writer = agent.begin();
    cell.runtime.block_on(writer.get("k")).unwrap();
    client.script(
        "EXISTS k => :1
        STRLEN k => :1
        TYPE k => +string
        TTL k => :-1
        MULTI => +OK
        GET k => +QUEUED
        EXEC => *[1]",
    );
    // A later reader's lock would have shut this write out.
    writer.put("k", "2");
    cell.runtime.block_on(writer.commit()).unwrap();

    let mut writer = agent.begin();
    cell.runtime.block_on(writer.get("k")).unwrap();
    client.script("WATCH other => +OK\nMULTI => +OK\nGET k => +QUEUED\nEXEC => *[2]");
    writer.put("k", "3");
    cell.runtime.block_on(writer.commit()).unwrap();
}

#[test]
fn a_write_that_has_to_wait_holds_up_no_other_client() {
    let cell = Cell::with_locks();
    let gateway = cell.mirror();
    let agent = cell.runtime.block_on(cell.agent().connect()).unwrap();
    let mut holder = agent.begin();
    holder.put("k", "1");
    cell.runtime.block_on(holder.get("other")).unwrap();

    let (mut waiter, mut other) = (Client::of(&gateway), Client::of(&gateway));
    waiter.send_raw("INCR k\r\nINCR k\r\n");
    (1..=20).for_each(|n| other.script(&format!("INCR n => :{n}")));
    cell.runtime.block_on(holder.commit()).unwrap();
    assert_eq!([waiter.reply(), waiter.reply()], [":2", ":3"]);
}
